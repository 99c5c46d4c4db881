"""Place new slices in a fitted model."""
