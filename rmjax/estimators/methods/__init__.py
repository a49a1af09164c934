"""Estimators, `(key, Problem) -> Risk`: one method to a file."""
