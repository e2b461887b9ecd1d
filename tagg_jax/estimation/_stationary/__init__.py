"""Fitting ARIMA models to complete, evenly spaced series: NumPy around two small programs."""
