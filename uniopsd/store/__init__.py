"""Everything on disk. `run_folder`, `rows` and `episode_files` load no JAX."""
