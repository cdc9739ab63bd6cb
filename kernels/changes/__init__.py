"""Lockdowns, vaccination and isolation: what changes when, and how a run is made to follow."""
