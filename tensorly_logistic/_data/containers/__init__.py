"""Each kind of container has a reader, which also gives results back in that kind."""
