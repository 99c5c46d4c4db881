"""Reading cells for a family: their values, sizes and weights."""
