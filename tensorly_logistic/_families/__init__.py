"""A family is the distribution of a cell given its predictor."""
