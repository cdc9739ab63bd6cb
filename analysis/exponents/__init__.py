"""The growth exponents μ (I ∼ t^μ) and ν (C ∼ t^ν)."""

from episweep.analysis.exponents.analysis import exponents

__all__ = ["exponents"]
