"""Models that are declared as compartments and flows, and compiled from that declaration."""
