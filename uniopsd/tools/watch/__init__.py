"""The `watch` command: the viewer, served while runs train."""
