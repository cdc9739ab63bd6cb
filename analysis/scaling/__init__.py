"""Collapses a scan over sizes or times: its threshold, critical exponents and class."""
