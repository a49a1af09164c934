"""Solvers behind the fits. Private."""
