"""What the predators do between two jumps of the prey."""
