"""Calls that choose a model."""
