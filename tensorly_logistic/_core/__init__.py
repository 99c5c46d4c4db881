"""The model classes, likelihoods, forms, backends and labels."""
