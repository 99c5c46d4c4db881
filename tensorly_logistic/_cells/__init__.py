"""The observed cells are stored and swept here: dense, listed or distributed."""
