"""The fitting functions, the estimators and fold-in: arguments in, model out."""
