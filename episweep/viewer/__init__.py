"""Shows a single replica as it runs."""
