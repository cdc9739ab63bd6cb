"""Talks to MLflow, in plain values. Importing a module here does not import MLflow itself."""
