"""Models, their parameters and their projections."""
