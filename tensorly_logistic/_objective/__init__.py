"""The problem: its loss, penalties and constraints."""
