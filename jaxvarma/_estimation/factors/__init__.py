"""Dynamic factor models: a Kalman filter whose cost is linear in the number of series."""
