"""How a stored cube comes to hold a larger sweep."""
