"""Backends, threads, files, warnings, and checks on arguments and sizes."""
