"""[scaling]: closes in on a threshold, adds sizes, and spends replicas until ν⊥ is precise."""

import json
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.indexing.scans import SIZES
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.estimates import MISSING, Estimate
from episweep.analysis.scaling.analysis import Scaling
from episweep.analysis.scaling.region import FEWEST_SCALES, Lack
from episweep.analysis.scaling.scan import Attempt
from episweep.errors import EpisweepError, warn
from episweep.kernels.compartments.model import DeclaredModel
from episweep.kernels.interface.model import Model
from episweep.sweeps.definitions.axes import as_given, named, values_in
from episweep.sweeps.definitions.recording import recorded_curves
from episweep.sweeps.definitions.schema import Bounds, Count
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.searches.rounds import Round, SweepSearch, round_sizes
from episweep.sweeps.searches.scans import Asked, ScanTable, round_values, searched_parameter
from episweep.tracking.cubes.layout import Layout

log = logging.getLogger("episweep")

_FIRST_REPLICAS, _GROWTH = 200, 1.5
_VALUES = 6  # at least so many a round
_USUAL_SIZES = 4
_LAST_ROUNDS = 6  # at the most replicas, for as long as they find new points to try
_PATIENCE = 3  # rounds that give no hint of where to look
_FOUND = 0.1  # the threshold's half-width, over the width of the critical region
_NARROWER = 0.6  # the critical region at the next size
_COVERED = 0.6  # of the critical region, by values that are worth keeping
_T_MAX, _T_MAX_IF_ENDEMIC = 8192, 2048


class ScalingTable(ScanTable):
    max_replicas: Count = 50_000

    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Outbreaks that end need no curve, and cost nothing afterwards."""
        model = keys["model"]
        can_end = _settings(model).is_renewed is False and "final_size" in model.all_summaries
        record = [] if can_end else [name for name in ("I",) if name in model.curves]
        found = {"replicas": min(_FIRST_REPLICAS, self.max_replicas), "record": record}
        if "record_at" not in keys:
            found["t_max"] = _T_MAX_IF_ENDEMIC if _settings(model).is_renewed else _T_MAX
        if keys.get("record", record) and not keys.get("record_every"):
            found["record_at"] = {"per_doubling": 4}
        return found

    def check(self, sweep: Sweep) -> None:
        super().check(sweep)
        model = sweep.model
        if model.deterministic:
            raise EpisweepError(f"[scaling] needs a stochastic model, and {model.name} is not.")
        has_sizes = {"final_size", "ended"} <= set(model.all_summaries)
        if not has_sizes and "I" not in recorded_curves(model, sweep.record):
            raise EpisweepError("[scaling] needs the curve I, in the model and in record.")

    def first_values(self, sweep: Sweep, bounds: Mapping[str, Bounds]) -> dict[str, list[Any]]:
        sizes = _sizes_of(sweep)
        scanned = {name: ends for name, ends in bounds.items() if name != sizes.name}
        return super().first_values(sweep, scanned) | {sizes.name: sizes.values[:FEWEST_SCALES]}

    def begin(self, sweep: Sweep, first: Layout) -> SweepSearch:
        return _ScalingSearch(self.half_width, sweep, first)


@dataclass(frozen=True)
class _Sizes:
    name: str
    values: list[Any]
    """Those that it may use, rising."""
    needed: int
    """So many of them are used in any case."""


def _settings(model: Model, values: Mapping[str, Any] | None = None) -> Settings:
    """What the analysis will know of the model."""
    plain = model.plain
    record = plain.declaration.written if isinstance(plain, DeclaredModel) else model.name
    return Settings(
        {"model": model.name, "definition": json.dumps({"model": record})}, values or {}
    )


def _sizes_of(sweep: Sweep) -> _Sizes:
    """A list gives them all, a range the least and the largest, and a number the largest."""
    model, given = sweep.model, named(sweep.model, sweep.parameters)
    names = [name for name in SIZES if name in model.parameters]
    if len(names) != 1:
        raise EpisweepError(
            f"[scaling] needs one parameter L or N for the size, and {model.name} has "
            f"{' and '.join(names) or 'neither'}. Run a scan, and give its cube to scaling."
        )
    [name] = names
    if name in (sweep.zip or ()) or any(name in point for point in sweep.points or ()):
        raise EpisweepError(f"[scaling] varies {name} by itself. Take it out of zip and points.")
    kind = {"kind": given["kind"]} if isinstance(given.get("kind"), str) else {}
    factor, least, most = _usual_sizes(name, _settings(model, kind))
    spec = as_given(name, given.get(name, most), is_number=True)
    if isinstance(spec, Bounds | int | float):
        ends = [spec.low, spec.high] if isinstance(spec, Bounds) else [spec]
        most = values_in(model, name, ends)[-1]
        least = spec.low if isinstance(spec, Bounds) else min(least, most // factor**2)
        count = math.floor(math.log(most / least, factor) + 1e-9) + 1 if least > 0 else 0
        values, needed = values_in(model, name, [least * factor**k for k in range(count)]), 0
    else:
        values = sorted(set(values_in(model, name, [spec] if isinstance(spec, str) else spec)))
        needed = len(values)
    if len(values) < FEWEST_SCALES:
        raise EpisweepError(
            f"[scaling] needs three sizes or more, and {name} allows {len(values)}. List them, or "
            f"leave {name} out. In a range, each is {factor} times the one before."
        )
    return _Sizes(name, values, needed or min(_USUAL_SIZES, len(values)))


def _usual_sizes(name: str, settings: Settings) -> tuple[int, float, float]:
    """The factor between two, the least and the largest."""
    if name == "N":
        return 4, 1000, 5_000_000
    is_dear = settings.dimensions == 3 or (settings.is_renewed and settings.dimensions == 2)
    return 2, 8 if is_dear else 16, 128 if settings.dimensions == 3 else 1024


@dataclass
class _Progress:
    """Of one scan."""

    values: list[float]
    sizes: int = FEWEST_SCALES
    lost: int = 0
    """Rounds that have given no hint."""
    latest: Attempt = field(default_factory=Attempt)

    @property
    def nu(self) -> Estimate:
        return self.latest.estimates.get("nu_perp", MISSING)

    @property
    def margin(self) -> float:
        """The larger side of its interval, as a table shows it."""
        return self.nu.high - self.nu.value


class _ScalingSearch:
    def __init__(self, target: float, sweep: Sweep, first: Layout) -> None:
        self._target, self._most, self._sizes = target, sweep.max_replicas or 1, _sizes_of(sweep)
        self._name, self._bounds = searched_parameter(sweep)
        self._is_whole = sweep.model.parameters[self._name].type is int
        counts = round_sizes(first.replicas, self._most, _GROWTH)
        self._counts = chain(counts, repeat(self._most, _LAST_ROUNDS))
        self._replicas = next(self._counts)
        self._asked = Asked(sweep, first, [self._name, self._sizes.name])
        self._open = self._asked.scans
        self._progress = {scan: _Progress(self._asked.first_values[0]) for scan in self._open}

    def propose(self, cube: xr.Dataset) -> Round | None:
        scaling = Scaling(self._asked.part_of(cube), self._name)
        for index in self._open:
            self._progress[index].latest = scaling.scan(index).in_sizes
        log.info(self._status([self._progress[index] for index in self._open]))
        self._replicas = next(self._counts, 0)
        self._open = [
            index
            for index in self._open
            if self._goes_on(own := self._progress[index])
            and self._asked.add(
                index, [own.values, self._sizes.values[: own.sizes]], self._replicas
            )
        ]
        return self._asked.round(self._replicas) if self._open else None

    def conclude(self, cube: xr.Dataset) -> list[dict[str, Any]]:
        """It only warns of a missed target, since the exponents are an analysis of the cube."""
        for index, own in self._progress.items():
            if own.margin <= self._target:
                continue
            missed = (
                f"The target of ±{self._target:g} for nu_perp is missed{self._asked.where(index)}"
            )
            if math.isnan(own.nu.value):
                warn(f"{missed}: {own.latest.reason}.")
                continue
            cure = f"max_replicas = {self._most:,} is too few"
            if self._is_biased(own.nu):
                why = own.latest.note or f"allow a larger {self._sizes.name}"
                cure = f"The corrections to scaling are too large: {why}"
            warn(f"{missed}, with ±{own.margin:.2g}. {cure}.")
        return []

    def _goes_on(self, own: _Progress) -> bool:
        """Sets the scan's values and sizes for the next round, if it needs one."""
        region, is_precise = own.latest.region, own.margin <= self._target
        # A size that is left out, for want of time, would only be followed by more such.
        can_grow = own.sizes < len(self._sizes.values) and not own.latest.is_short_of_time
        low, high = region.span
        # A larger size is dear, and has a narrower region. So it waits until that can be hit.
        is_found = region.estimates.get("threshold", MISSING).half_width < _FOUND * (high - low)
        lacks_sizes = (is_found or is_precise) and own.sizes < self._sizes.needed
        is_too_small = region.lack is Lack.SCALES or self._is_biased(own.nu)
        # Where the range holds only a part of the critical region, a larger size tells most.
        is_cramped = is_found and np.ptp(self._bounds) < (high - low) / 2
        if can_grow and (lacks_sizes or is_too_small or (is_cramped and not is_precise)):
            own.sizes += 1
            low, high = (low + high + np.array([-1, 1]) * _NARROWER * (high - low)) / 2
        elif is_precise or is_too_small:
            return False
        values = round_values((low, high), _VALUES, self._bounds, self._is_whole)
        if not values or (own.latest.is_short_of_time and not region.collapse):
            own.lost += 1
        if values and not _covers(own.values, values):
            own.values = values
        return own.lost < _PATIENCE

    def _is_biased(self, nu: Estimate) -> bool:
        """Whether the corrections alone all but miss the target, and are too large to be noise."""
        return nu.below > max(0.8 * self._target, 0.7 * nu.half_width)

    def _status(self, scans: list[_Progress]) -> str:
        largest = self._sizes.values[max(each.sizes for each in scans) - 1]
        known = [each for each in scans if not math.isnan(each.nu.value)]
        state = "no ν⊥ yet"
        if len(scans) == len(known) == 1:
            state = f"ν⊥ = {known[0].nu.value:.4g} ± {known[0].margin:.2g}"
        elif known:
            state = f"the widest ν⊥ is ± {max(each.margin for each in known):.2g}"
        how = f"{self._replicas:,} replicas a point and {self._sizes.name} = {largest:,.0f}"
        return f"With up to {how}: {state}."


def _covers(held: list[float], wanted: list[float]) -> bool:
    """Whether the last round's values will do, which saves their replicas."""
    middle, reach = (wanted[-1] + wanted[0]) / 2, (wanted[-1] - wanted[0]) / 2
    within = [value for value in held if abs(value - middle) <= 1.2 * reach]
    if len(within) < max(_VALUES - 1, len(held) - 2):
        return False
    return min(middle - within[0], within[-1] - middle) >= _COVERED * reach
