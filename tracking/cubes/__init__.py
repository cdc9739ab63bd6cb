"""Stores a sweep's replicas as a zarr cube."""
