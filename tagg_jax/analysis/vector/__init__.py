"""Impulse responses, variance decompositions and Granger causality."""
