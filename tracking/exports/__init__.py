"""Writes results in formats that other programs read."""
