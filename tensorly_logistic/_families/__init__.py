"""Each distribution of a cell given its predictor has a file here."""
