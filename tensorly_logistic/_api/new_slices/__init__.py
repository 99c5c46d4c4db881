"""Placing new slices in a fitted model."""
