"""Reads case counts from files as health agencies publish them."""

from episweep.analysis.cases.reading import read_cases
from episweep.analysis.cases.series import as_cases

__all__ = ["as_cases", "read_cases"]
