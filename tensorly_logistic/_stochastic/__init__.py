"""The minibatch fit for large graphs has its own tuning."""
