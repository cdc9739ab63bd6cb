"""Users' own models: loading them, telling their versions apart, sending them to actors."""
