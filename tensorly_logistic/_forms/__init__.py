"""Build the CP and Tucker predictors from their factors."""
