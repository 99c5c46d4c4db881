"""How a fit proceeds. Everything here works on factor-sized NumPy arrays."""
