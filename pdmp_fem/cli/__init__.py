"""The `pdmp-fem` command: arguments, messages and exit status."""
