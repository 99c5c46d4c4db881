"""The classes of results are here, with the record of a fit, their summaries and their files."""
