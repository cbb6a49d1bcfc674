"""Finds a user's own modules, and keeps what they do to the process from the run."""
