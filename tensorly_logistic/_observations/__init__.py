"""Where the cells are. Solvers see only `base.Observations`."""
