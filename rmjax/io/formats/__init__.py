"""Readers of particular file formats."""
