"""Inference by fitting again: the bootstrap, profile likelihoods and simulated p-values."""
