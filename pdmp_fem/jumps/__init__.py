"""The event loop, random streams and the master equation. They see a flow and rates, never a model."""
