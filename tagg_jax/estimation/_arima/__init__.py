"""The problem that `ARIMA` hands the search: sums over lanes, and the curvature from them."""
