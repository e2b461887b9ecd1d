"""Outliers and structural change."""
