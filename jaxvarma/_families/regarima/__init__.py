"""A regression with ARIMA errors for each series, fitted to errors several steps ahead."""
