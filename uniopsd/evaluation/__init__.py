"""Plays fixed tasks with a policy, a server or a script: `evaluate`, `compare` and `play`."""
