"""Whether the trainer is right and fast on the GPU at hand. `__main__.py` is the command."""
