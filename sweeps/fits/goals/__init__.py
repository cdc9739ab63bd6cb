"""What a fit may match. Each kind of goal is a file here, and a table in the fit file."""

from collections.abc import Callable, Mapping

from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.goals.curve import curve_goals
from episweep.sweeps.fits.goals.exponents import exponent_goals
from episweep.sweeps.fits.goals.observations import observed_goals
from episweep.sweeps.fits.problem import Goal

_BY_TABLE: dict[str, Callable[[FitFile], Mapping[str, Goal]]] = {
    "data": curve_goals,
    "observe": observed_goals,
    "target": exponent_goals,
}


def goals_of(definition: FitFile) -> Mapping[str, Goal]:
    """By the name of the fit that each gets. There are several for the waves of a curve."""
    return _BY_TABLE[definition.goal_table](definition)
