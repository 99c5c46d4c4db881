"""Choosing how sparse to be."""
