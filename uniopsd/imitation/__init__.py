"""Supervised warm starts on demonstrations."""
