"""Reads case counts from files as health agencies publish them."""

from episweep.analysis.readers.cases.reading import read_cases
from episweep.analysis.readers.cases.series import as_cases

__all__ = ["as_cases", "read_cases"]
