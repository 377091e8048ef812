"""What is done to the user's table before a VARMA describes it, and undone in a forecast."""
