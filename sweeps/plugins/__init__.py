"""Makes a user's own model usable like a built-in one."""
