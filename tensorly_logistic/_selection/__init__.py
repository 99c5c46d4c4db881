"""Cross-validation and the search for a rank and a sparsity."""
