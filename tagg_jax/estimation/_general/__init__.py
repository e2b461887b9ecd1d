"""The fit of any model, from its objective. An ARIMA has a faster way, in `_arima/`."""
