"""Compares a model's curve with observations: losses, alignment, and what the data determine."""
