"""These utilities serve backends, threads, compilation, files, warnings and checks."""
