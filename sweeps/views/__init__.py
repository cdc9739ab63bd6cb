"""Whole figures and reports of a stored cube or fit."""
