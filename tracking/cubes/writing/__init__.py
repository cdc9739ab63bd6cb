"""How the replicas that a cube lacks get into it."""
