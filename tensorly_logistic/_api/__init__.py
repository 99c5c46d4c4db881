"""The fitting functions, the estimators and fold-in take users' arguments and return models."""
