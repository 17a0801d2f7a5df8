"""Rare events, by a weighted ensemble of particles (Huber and Kim, 1996), on the states of any sampler."""
