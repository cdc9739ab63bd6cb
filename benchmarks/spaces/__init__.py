"""Declared models in space, against what needs no other package."""
