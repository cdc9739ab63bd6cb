"""Submits a sweep or a fit to a cluster, as a Ray Job."""
