"""Reads users' data files, as people download them."""
