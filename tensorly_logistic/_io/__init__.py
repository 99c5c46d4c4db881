"""Read what users pass into checked cells, labels and the numbers beside them."""
