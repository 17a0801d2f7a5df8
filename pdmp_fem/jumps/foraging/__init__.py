"""The event loop of predators that search and handle, each with its own age."""
