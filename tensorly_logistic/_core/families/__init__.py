"""Distributions for cells that are not just ones and zeros."""
