"""The commands, each of which imports what it needs itself so that --help is quick."""
