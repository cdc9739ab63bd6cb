"""episweep beside other packages. Each is imported only when its turn comes."""
