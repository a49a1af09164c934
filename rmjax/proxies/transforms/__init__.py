"""Transformations `Fit -> Fit`."""
