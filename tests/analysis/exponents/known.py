"""Exponents that are known exactly, and the runs that have them."""

PERCOLATION = {"rule": "independent", "gamma": 1, "start": "centre", "initial": 1}
LONG_RUN = {"record_at": {"per_doubling": 4}, "record": ["I", "C", "radius"]}

NAMES = ("mu_limit", "nu_limit", "survival_exponent", "radius_exponent")
# Dynamical percolation, from the exact static exponents and d_min = 1.13077 (arXiv:1112.3428).
CRITICAL = dict(zip(NAMES, (0.5845, 1.5845, 0.0921, 0.8844), strict=True))
SPREADING = dict(zip(NAMES, (1, 2, 0, 1), strict=True))


def covers(fit, name, truth):
    """False where there is no estimate."""
    return (fit[f"{name}_low"] - 1e-12 <= truth) & (truth <= fit[f"{name}_high"] + 1e-12)
