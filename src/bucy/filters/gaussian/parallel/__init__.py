"""The Kalman filter and smoother in parallel over time."""
