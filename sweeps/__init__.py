"""Sweep definitions, their plans, and the Ray actors that run them."""

PATIENCE = 600  # seconds without any actor, after which a run ends
