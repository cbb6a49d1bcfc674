"""Adapters for other projects' suites of environments."""
