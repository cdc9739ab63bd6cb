"""What a fit may match. Each kind of goal is a file here, and a table in the fit file."""
