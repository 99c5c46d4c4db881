"""Priors, the evidence bound, and the variational fit."""
