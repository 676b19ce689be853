"""The likelihood of data from a model with noise in its process, by a Kalman filter."""
