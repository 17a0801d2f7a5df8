"""Results: the pieces that tasks return, the file that they make, and its summary, pictures and exports."""
