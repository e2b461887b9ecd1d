"""Tables and plots. Their libraries load on first use."""
