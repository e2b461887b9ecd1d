"""`UnobservedComponents`: a trend, seasons, a cycle and an autoregression that add up."""
