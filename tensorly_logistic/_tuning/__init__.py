"""Starts, leaving poor optima, and choosing the penalty and the sparsity."""
