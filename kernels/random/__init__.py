"""Gives each replica its random numbers."""
