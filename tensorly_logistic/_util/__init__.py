"""Backends, threads, compilation, files, warnings, and checks on arguments and sizes."""
