"""Submits a sweep, a fit, a likelihood or a forecast to a cluster, as a Ray Job."""
