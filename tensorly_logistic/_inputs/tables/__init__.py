"""Reading the columns of tables."""
