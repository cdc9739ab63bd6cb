"""Sets measured exponents beside those of the known classes, and says which they exclude."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from episweep.analysis.exponents.classes import (
    DYNAMICAL,
    MEAN_FIELD,
    MEAN_FIELDS,
    ON_LATTICES,
    is_far,
)
from episweep.analysis.interface.estimates import Estimate
from episweep.common.numbers import plural


class Candidate(NamedTuple):
    exponents: dict[str, float]
    """Empty if the class has no threshold in this space."""
    contradicted: list[str]
    """The measured exponents that lie surely apart from these."""

    @property
    def remains(self) -> bool:
        return bool(self.exponents) and not self.contradicted


def candidates(
    measured: Mapping[str, Estimate],
    dimensions: float,
    power: float,
    is_renewed: bool | None,
    is_of_level: bool,
) -> dict[str, Candidate]:
    """By name. The population is size^power. `dimensions` is infinite if mixed, NaN if unknown."""
    classes = {}
    for each in ON_LATTICES:
        if each.dimensions == dimensions:
            classes[each.name] = [each]
        elif math.isnan(dimensions):
            classes[f"{each.name} in {plural(each.dimensions, 'dimension')}"] = [each]
    if dimensions == 1:
        classes[DYNAMICAL] = []
    classes[MEAN_FIELD] = [each for key, each in MEAN_FIELDS.items() if is_renewed in (key, None)]
    found = {}
    for name, forms in classes.items():
        each_form = []
        for form in forms:
            own = form.exponents(form.dimensions if math.isnan(power) else power, is_of_level)
            apart = [
                key
                for key, value in own.items()
                if key in measured and is_far(measured[key], value, form.uncertainty * value)
            ]
            each_form.append(Candidate(own, apart))
        found[name] = min(each_form, key=lambda c: len(c.contradicted), default=Candidate({}, []))
    return found
