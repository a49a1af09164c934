"""Drivers, simulation, and the transformations of problems and samplers."""
