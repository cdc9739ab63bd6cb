"""Turns cubes and case data into estimates, as xarray or pandas objects."""
