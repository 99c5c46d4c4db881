"""The Boolean fit, in which any part can switch a cell on. It visits only listed cells."""
