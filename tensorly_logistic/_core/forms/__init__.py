"""How a predictor is built from its factors."""
