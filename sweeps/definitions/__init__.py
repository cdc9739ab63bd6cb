"""Turns a sweep file into a checked plan."""
