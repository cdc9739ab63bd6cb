"""Keeps the record of what was computed."""
