"""A model keeps how side information turns into a prior for new entities."""
