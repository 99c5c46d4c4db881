"""Compute a pass over the cells: on any backend, in tiles, or compiled."""
