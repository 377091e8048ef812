"""Predictive distributions, in NumPy. They know nothing of models, names or dates."""
