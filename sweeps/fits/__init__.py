"""Fits a model to a goal, and computes likelihoods."""
