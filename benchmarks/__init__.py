"""Measurements of speed, memory and learning, by subject. CONTRIBUTING.md lists them."""
