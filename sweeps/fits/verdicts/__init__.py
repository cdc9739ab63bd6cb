"""How well the best parameters match, and what the data leave open."""
