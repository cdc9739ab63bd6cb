"""What the exponents are called, and the curve that each belongs to."""

CURVE_OF = {"mu": "I", "nu": "C"}
EXPONENT_OF = {curve: name for name, curve in CURVE_OF.items()}
SIGN_OF = {"mu": "μ", "nu": "ν"}
