"""Finds the wanted points and replicas in a cube."""
