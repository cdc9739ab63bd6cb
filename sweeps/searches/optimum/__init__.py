"""[optimum]: the choice of parameters that is best by a formula, under constraints."""
