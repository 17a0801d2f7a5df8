"""From a user's text to a checked expression, and from there to numbers."""
