"""The ways to run a declared model. Each is compiled once, and serves every declaration."""
