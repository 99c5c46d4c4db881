"""The same cells in another coding."""
