"""Keep the names and labels of a tensor's modes, and choose cells by them."""
