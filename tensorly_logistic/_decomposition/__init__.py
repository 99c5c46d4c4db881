"""The fitting functions and estimators that users call."""
