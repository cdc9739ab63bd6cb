"""The models: declarations, numba kernels and random streams. Knows arrays, not files."""
