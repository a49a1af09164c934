"""Saved proxies."""
