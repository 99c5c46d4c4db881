"""The CP and Tucker predictors, and how each is built from its factors."""
