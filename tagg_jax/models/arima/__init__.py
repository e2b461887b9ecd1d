"""The seasonal ARIMA model for windowed data."""
