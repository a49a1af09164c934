"""Contracts with many dates: early exercise, and exposure through time."""
