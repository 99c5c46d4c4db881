"""Turn what users pass into checked cells, with their weights, trials and offsets."""
