"""Preprocessing: what turns the user's table into the series that a model describes, and back."""
