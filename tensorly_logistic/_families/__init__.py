"""The distributions of a cell given its predictor, one in each file."""
