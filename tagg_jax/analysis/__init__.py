"""Analyses built on fitted models."""
