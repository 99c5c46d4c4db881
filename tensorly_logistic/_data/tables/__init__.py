"""Read the columns of pandas, polars and Arrow tables."""
