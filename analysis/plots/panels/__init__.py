"""Single plots, each drawn on the axes given or on new ones."""
