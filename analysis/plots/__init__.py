"""Draws results, from a single plot to a whole report."""
