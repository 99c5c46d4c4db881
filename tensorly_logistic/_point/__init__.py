"""Find point estimates: starts, solvers, the ridge, and the search for better optima."""
