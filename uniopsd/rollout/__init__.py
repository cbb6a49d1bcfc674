"""Tasks in, episodes and rows out."""
