"""The papers' experiments, figures and numbers: a module a paper."""
