"""What a model is, as the platform calls it."""
