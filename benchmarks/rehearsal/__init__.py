"""Rehearses one ALFWorld update at full size, with counters in place of the device programs."""
