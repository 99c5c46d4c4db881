"""This package holds the classes of results, the record of a fit, and their files and display."""
