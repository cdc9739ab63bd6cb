"""Keeps runs in an MLflow store, given as plain values."""
