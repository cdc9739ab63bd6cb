"""What the exponents are called, and the curve that each belongs to."""

CURVE_OF = {"mu": "I", "nu": "C"}
EXPONENT_OF = {curve: name for name, curve in CURVE_OF.items()}
SIGN_OF = {"mu": "μ", "nu": "ν"}

LIMITS = {"mu_limit": "μ∞", "nu_limit": "ν∞", "survival_exponent": "δ", "radius_exponent": "ζ"}
"""The exponents at long times, and their signs."""
