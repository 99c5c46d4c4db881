"""The names and labels of a tensor's modes, and cells chosen by them."""
