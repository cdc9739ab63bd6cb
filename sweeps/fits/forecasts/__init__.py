"""Future reports, from a fit's posterior."""
