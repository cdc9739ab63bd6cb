"""Estimates from cubes and case data. Takes and returns xarray or pandas objects."""
