"""One file for each algorithm that descends from a start."""
