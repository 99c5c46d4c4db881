"""Read the features, similarities and positions of the entities of a mode."""
