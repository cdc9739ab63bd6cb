"""The spaces that individuals live in: lattices, graphs and the plane."""
