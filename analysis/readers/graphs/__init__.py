"""Reads contact graphs."""
