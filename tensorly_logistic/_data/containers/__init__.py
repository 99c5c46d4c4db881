"""A reader for each kind of container, which also gives results back in that kind."""
