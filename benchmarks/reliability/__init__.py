"""Runs that are killed, and runs that go on for long."""
