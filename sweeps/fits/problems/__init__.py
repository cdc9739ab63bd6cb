"""What is fitted: the file, its observations and goals, and the scoring of parameters."""
