"""The answer of a fit."""

from episweep.analysis.calibration.result import Fit, parameter_rows, quality_of
from episweep.analysis.interface.answers import Answer


def answer_of_fit(fit: Fit) -> Answer:
    values = ", ".join(f"{name} = {best} ({ends})" for name, best, ends in parameter_rows(fit, 3))
    return Answer(f"The best fit has {values}.", [f"{quality_of(fit)}.", *fit.notes])
