"""The parts that several kernels share."""

LANES = 32
"""How many replicas are stepped side by side, where they are."""
