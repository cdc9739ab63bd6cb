"""Fits: Optuna searches a model's parameters, with the trials computed by the Ray actors."""
