"""Computes batches of replicas on Ray's actors, loading Ray only when it is needed."""
