"""Where the observed cells are stored, and how each kind of storage is swept."""
