"""The record of a sweep (a zarr cube) and its view (MLflow)."""
