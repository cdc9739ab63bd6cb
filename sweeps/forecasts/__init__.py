"""Forecasts and backtests, from a fit or from counts alone."""
