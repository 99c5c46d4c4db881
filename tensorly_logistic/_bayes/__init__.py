"""This package holds priors, the evidence bound, and the variational fit."""
