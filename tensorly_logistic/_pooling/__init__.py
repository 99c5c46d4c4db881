"""Slices with few cells borrow from the other slices of their mode."""
