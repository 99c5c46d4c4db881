"""Make starts, leave poor optima, and choose the penalty and the sparsity."""
