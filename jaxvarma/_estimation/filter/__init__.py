"""The Kalman filter and smoother at given estimates."""
