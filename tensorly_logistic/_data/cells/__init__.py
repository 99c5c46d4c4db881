"""Each kind of storage for the observed cells has a class that sweeps it."""
