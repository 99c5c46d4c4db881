"""Minibatch steps on a listing, for large graphs."""
