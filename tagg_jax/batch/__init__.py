"""Mapping a pure function over a batch."""
