"""Sweep definitions, their plans, and the Ray actors that run them."""
