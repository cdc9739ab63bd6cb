"""Stores a fit: its study while it runs, then its result."""
