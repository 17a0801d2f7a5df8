"""Fields coupled to a hybrid process: their equations on a mesh, and the choice of that mesh."""
