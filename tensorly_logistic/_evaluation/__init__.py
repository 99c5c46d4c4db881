"""Evaluate fitted models by scores, ranks, clusters, selection and stability."""
