"""Declared models in space, where each site is in one compartment and rates speak of one site."""
