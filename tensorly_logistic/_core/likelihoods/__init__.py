"""What a cell's value is, and how likely it is under a predictor."""
