"""These utilities serve backends, labels, tables, threads, warnings and checks."""
