"""Transformations `Estimator -> Estimator`."""
