"""Ray: starting or joining it, and keeping its actors busy. Importing this loads no Ray."""
