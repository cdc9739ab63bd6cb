"""The exponents of one scan from its measured points, or else what to run next."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.scaling import laws
from episweep.analysis.scaling.laws import Law
from episweep.analysis.scaling.measuring import CURVES, LEVEL, OUTBREAKS, Measured
from episweep.analysis.scaling.observations import FEWEST_REPLICAS, RADIUS, Observed
from episweep.analysis.scaling.region import (
    FEWEST_VALUES,
    Lack,
    Region,
    are_large_enough,
    critical_region,
)
from episweep.common.numbers import value_and_interval

_MOST_TOGETHER = 16  # first cases that soon act as one, if they lie side by side


@dataclass(frozen=True)
class Attempt:
    """What one law made of a scan."""

    law: Law | None = None
    region: Region = field(default_factory=lambda: Region(Lack.POINTS))
    reason: str = ""
    """Why it has no estimates."""
    note: str = ""
    points: Sequence[Observed] = ()

    @property
    def is_short_of_time(self) -> bool:
        return "t_max" in self.reason + self.note

    @property
    def estimates(self) -> dict[str, Estimate]:
        return self.region.estimates


class Scan:
    """Of `parameter`, at one size or several."""

    def __init__(self, parameter: str, size: str, points: Sequence[Measured]) -> None:
        self.parameter, self.size = parameter, size
        self.replicas = sum(each.count for each in points)
        self._points = points = [each for each in points if each.found]
        self.in_sizes = self.in_time = Attempt()
        self.dimensions = self.power = math.nan
        """Of its space, and of the size in the population. NaN if they are unknown."""
        self.is_renewed: bool | None = None
        if not points:
            why = f"no point has {FEWEST_REPLICAS} finished replicas: raise them"
            self.in_sizes = self.in_time = Attempt(reason=why)
            return
        self._largest = largest = max(points, key=lambda each: np.nan_to_num(each.size))
        self._at_largest = [each for each in points if not each.size < largest.size]
        self._learn_space()
        if OUTBREAKS in largest.found:
            self.in_sizes = self._over_sizes()
        if CURVES in largest.found:
            self.in_time = self._over_times(self._at_largest)

    @property
    def main(self) -> Attempt:
        return self.in_sizes if self.in_sizes.law or self.in_sizes.reason else self.in_time

    @property
    def estimates(self) -> dict[str, Estimate]:
        """With those in time at the largest size, if the two collapses agree on the threshold."""
        main, other = self.main.estimates, self.in_time.estimates
        if not (main and other):
            return main
        ours, theirs = main["threshold"], other["threshold"]
        agree = abs(ours.value - theirs.value) <= 1.5 * (ours.half_width + theirs.half_width)
        return other | main if agree else main

    def nearest_value(self) -> float:
        """To the threshold, among those with nearly the most replicas at the largest size."""
        most = max(each.count for each in self._at_largest)
        values = [each.value for each in self._at_largest if each.count >= most / 2]
        return min(values, key=lambda value: abs(value - self.estimates["threshold"].value))

    def _learn_space(self) -> None:
        point, settings = self._largest, self._largest.settings
        self.is_renewed, self.dimensions = settings.is_renewed, settings.dimensions or math.nan
        if self.size == "N" or settings.is_mixed:
            self.power = 1
        elif settings.dimensions:
            self.power = self.dimensions
        elif point.size > 1 and point.population > 1:  # a plug-in's lattice shows its dimensions
            power = math.log(point.population, point.size)
            if abs(power - round(power)) < 0.01:
                self.dimensions = self.power = round(power)

    def _over_sizes(self) -> Attempt:
        """The endemic level is preferred where there can be one."""
        # In a mixed population, corrections fade as fast as the critical window narrows.
        is_mixed, attempts = self.dimensions == math.inf, []
        correction = (1 / 2 if self.is_renewed else 1 / 3) if is_mixed else 1
        if LEVEL in self._largest.found:
            law = laws.of_level(correction, self.power)
            attempts.append(self._attempt(law, LEVEL, self._points))
        if not (attempts and (attempts[0].estimates or self._largest.is_full)):
            law = laws.of_sizes(correction)
            attempts.append(self._refusal_of_start() or self._attempt(law, OUTBREAKS, self._points))
        return attempts[-1] if attempts[-1].estimates else attempts[0]

    def _over_times(self, points: Sequence[Measured]) -> Attempt:
        step = self._largest.first_time
        if all(each.is_full for each in points):
            return self._attempt(laws.of_decay(step), CURVES, points)
        observed = [each.found[CURVES] for each in points]
        has_radius = any(isinstance(each, Observed) and RADIUS in each.kinds for each in observed)
        law = laws.of_spreading(has_radius, step)
        return self._refusal_of_start() or self._attempt(law, CURVES, points)

    def _refusal_of_start(self) -> Attempt | None:
        """None if the outbreaks start from one place."""
        cases = np.fmin.reduce([each.first_cases for each in self._at_largest])
        settings = self._largest.settings
        is_together = settings.values.get("start") == "centre" and not settings.is_mixed
        if not cases > (_MOST_TOGETHER if is_together else 1):
            return None
        cure = settings.one_first_case(cases)
        return Attempt(reason=f"outbreaks from {cases:,.0f} first cases obey no such law: {cure}")

    def _attempt(self, law: Law, key: str, points: Sequence[Measured]) -> Attempt:
        observed = [found for each in points if isinstance(found := each.found.get(key), Observed)]
        region = critical_region(law, observed, [each.value for each in points])
        low, high = region.span
        near = [each for each in points if not (each.value < low or each.value > high)]
        if not region.collapse:
            return Attempt(law, region, self._advice(law, key, region, near), points=observed)
        note, largest = "", region.collapse.entries.scales.max()
        if not law.is_in_time and (larger := [each for each in near if each.size > largest]):
            why = _commonest(key, larger) or "it has too few replicas, or values near the threshold"
            note = f"{self.size} above {largest:g} is left out, since {why}"
        return Attempt(law, region, note=note, points=observed)

    def _advice(self, law: Law, key: str, region: Region, near: Sequence[Measured]) -> str:
        scale = self._longer(near) if law.is_in_time else f"add a larger {self.size}"
        sizes = np.array([each.size for each in self._points])
        if region.lack is Lack.SCALES or not are_large_enough(law, sizes):
            what = "times are too short" if law.is_in_time else "sizes are too small"
            also = ", or there is no power law" if region.lack is Lack.SCALES else ""
            return f"the {what} to collapse{also}: {scale}"
        if region.lack is Lack.REPLICAS:
            return f"the data are too noisy: raise the replicas, and {self._scan(region)}"
        has_values = len({each.value for each in near}) >= FEWEST_VALUES
        if (has_values or region.lack is Lack.THRESHOLD) and (own := _commonest(key, near)):
            return own
        if region.lack is Lack.THRESHOLD:
            where = "at an end or outside this range"
            return f"the threshold seems to lie {where}: {self._scan(region)}"
        if not has_values:
            is_wide = len({each.value for each in self._points}) >= FEWEST_VALUES
            what = "the range is too wide" if is_wide else "too few values"
            return f"{what}: {self._scan(region)}"
        if law.is_in_time:
            return f"the curves are followed too briefly to collapse: {scale}"
        return f"too few values have three sizes, on both sides: {self._scan(region)}"

    def _longer(self, near: Sequence[Measured]) -> str:
        point = self._largest
        if sum(each.is_cut_short for each in near) <= len(near) / 2:
            return "raise t_max"
        return f"raise {point.settings.population_parameter(point.population) or 'the population'}"

    def _scan(self, region: Region) -> str:
        low, high = region.span
        where = "round the threshold"
        if low < high:
            where = f"from {value_and_interval(low, low, high)[1]}"
        return f"scan 7 or more values of {self.parameter} {where}"


def _commonest(key: str, points: Sequence[Measured]) -> str:
    reasons = Counter(found for each in points if isinstance(found := each.found.get(key), str))
    return max(reasons, key=reasons.__getitem__, default="")
