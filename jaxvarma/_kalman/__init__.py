"""The Kalman filter and smoother of a VARMA at given estimates, in the user's units."""
