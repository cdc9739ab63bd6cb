"""Measures how well a model's curve matches observations."""
