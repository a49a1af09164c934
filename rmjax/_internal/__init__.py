"""Batching, tracing, generators and checks. Nothing here knows of finance."""
