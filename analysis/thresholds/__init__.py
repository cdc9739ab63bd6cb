"""Estimates where along a parameter outbreaks change from dying out to spreading."""
