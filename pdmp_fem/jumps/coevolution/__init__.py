"""The event loops of prey and predators whose types mutate."""
