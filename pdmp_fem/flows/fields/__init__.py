"""Fields between the jumps, by the method of lines. `coupled/fields` builds what these kernels work on."""
