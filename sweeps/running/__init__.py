"""Carries out a sweep's plan."""
