"""What is observed of a model, and how likely those observations are: the particle filter."""
