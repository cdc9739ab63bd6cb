"""Results as tables of text, which the commands print and the report shows."""
