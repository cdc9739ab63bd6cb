"""From the trials to the best parameters and their intervals."""
