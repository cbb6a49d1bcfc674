"""The comparison of methods on ALFWorld with a small model."""
