"""Forecasts from counts alone, and the scores of any forecast."""
