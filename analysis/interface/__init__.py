"""What an analysis is: its declaration, its estimates and its tables."""
