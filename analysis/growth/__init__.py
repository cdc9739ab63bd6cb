"""Logistic, exponential and power-law fits to a running total of cases."""

from episweep.analysis.growth.fitting import growth
from episweep.analysis.growth.result import Growth

__all__ = ["Growth", "growth"]
