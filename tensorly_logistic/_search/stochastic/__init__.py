"""Choosing the penalty and the number of epochs within one stochastic fit."""
