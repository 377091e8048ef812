"""Estimation layer: model specification, starting values, search and standard errors."""
