"""The commands, and the folders, checkpoints and logs that they keep."""
