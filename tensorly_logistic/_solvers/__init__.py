"""Each algorithm that descends from a start has a file here."""
