"""Describes the course of observed cases by curves or waves."""
