"""Where the observed cells are, and how each kind of storage is swept."""
