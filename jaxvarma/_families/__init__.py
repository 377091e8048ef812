"""The families of model. Each owns its estimator, filter, forecast and saved state."""
