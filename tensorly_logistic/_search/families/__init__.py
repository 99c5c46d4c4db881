"""What a fit learns beside its factors."""
