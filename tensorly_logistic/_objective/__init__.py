"""A problem consists of a loss, penalties and constraints."""
