"""Estimators set against each other, on problems whose answers are known."""
