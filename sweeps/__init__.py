"""Takes an experiment from its definition to its stored result."""

PATIENCE = 600  # seconds without any actor, after which a run ends
