"""Spike-and-slab priors choose by evidence which loadings are not zero."""
