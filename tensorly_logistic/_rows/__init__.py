"""Fold new slices into a model: lay out their unknowns, find their prior, and solve."""
