"""Questions to fitted models: scores, ranks, clusters, selection and stability."""
