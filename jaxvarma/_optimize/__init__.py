"""Maximising a likelihood: its layouts, BFGS, multistart, standard errors and the status."""
