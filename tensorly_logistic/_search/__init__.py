"""Starts, escaping poor optima, and choosing the penalty and the sparsity."""
