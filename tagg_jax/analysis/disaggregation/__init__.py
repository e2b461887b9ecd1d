"""Temporal disaggregation."""
