"""From what users pass to checked cells, with their weights, trials and offsets."""
