"""Lockdowns, vaccination and isolation: what changes when, and how a run is taken through it."""
