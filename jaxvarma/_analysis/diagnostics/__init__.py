"""Whether a model suits the data: residuals, correlations and roots."""
