"""Tasks in, episodes out. Workers import this package, so it must not import JAX itself."""
