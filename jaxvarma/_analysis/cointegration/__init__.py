"""Johansen's tests of the rank of cointegration, in NumPy."""
