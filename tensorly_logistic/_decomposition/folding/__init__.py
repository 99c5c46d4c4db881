"""Placing new data in a fitted model."""
