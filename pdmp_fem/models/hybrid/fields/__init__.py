"""A hybrid process with fields or sites: its methods on a mesh."""
