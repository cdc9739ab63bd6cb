"""The parts that several kernels share."""

LANES = 32
"""How many replicas the binomial method steps side by side."""
