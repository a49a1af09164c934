"""Fits that interpolate between a few thousand rows by their distances."""
