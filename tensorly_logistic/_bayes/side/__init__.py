"""Side information gives each column of a factor a prior whose entries are correlated."""
