"""The VARMA model and its parameterisations, by the exact likelihood."""
