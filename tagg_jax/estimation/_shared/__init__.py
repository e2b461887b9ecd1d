"""Pooled fits: a search over shared parameters, each step of which fits every series' own."""
