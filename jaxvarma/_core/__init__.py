"""Core layer: pure functions of arrays, in JAX alone."""
