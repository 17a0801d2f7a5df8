"""Finite-dimensional flows, with the total rate of jumps integrated along them."""
