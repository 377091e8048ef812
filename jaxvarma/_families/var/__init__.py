"""The VAR in levels, by least squares."""
