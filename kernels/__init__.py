"""Simulates replicas of epidemic models, from arrays to arrays."""
