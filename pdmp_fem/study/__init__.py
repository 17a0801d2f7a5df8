"""From TOML, or from Python objects, to a model and its run: overrides, parameters and sweeps."""
