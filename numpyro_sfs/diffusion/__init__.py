"""The moves of one guided draw, as pure JAX functions of a log density."""
