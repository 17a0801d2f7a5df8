"""Event loops for any finite-dimensional process: counts and real variables, random and forced jumps."""
