"""Edge layer: command line, file reading, saving, plots and NumPyro."""
