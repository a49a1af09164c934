"""Fits whose conditional expectation under normal inputs has a closed form."""
