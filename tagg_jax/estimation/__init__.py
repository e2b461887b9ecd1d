"""The optimiser loop, covariances and results."""
