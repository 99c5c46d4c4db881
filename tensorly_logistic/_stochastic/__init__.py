"""The minibatch fit for large graphs, with its own tuning."""
