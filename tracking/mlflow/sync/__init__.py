"""Synchronises MLflow with a cube or a fit."""
