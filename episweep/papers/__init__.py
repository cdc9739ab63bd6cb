"""Reproduces the source papers, one module each."""
