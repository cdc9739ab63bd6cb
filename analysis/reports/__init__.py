"""One self-contained HTML page for a result: its answer, and the means to look into it."""
