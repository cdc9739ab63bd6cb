"""Searches that go in rounds, each of which decides from the results so far."""
