"""Tasks on threads and MPI ranks, and checkpoints. Nothing here knows a model."""
