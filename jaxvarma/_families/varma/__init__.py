"""The VARMA model and its forms, by the exact likelihood."""
