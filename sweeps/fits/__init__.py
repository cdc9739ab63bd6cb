"""Searches with Optuna for the parameters that match a goal."""
