"""[precision]: adds replicas in rounds, at the points whose interval is still too wide."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.summary import Summary, summaries_of, without_growth
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.analysis.indexing.chunks import Index, chunk_selections, finished_replicas
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import Row, rows_of
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.interface.model import SHARE
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.definitions.recording import recorded_curves
from episweep.sweeps.definitions.schema import Positive
from episweep.sweeps.definitions.sweep import SearchTable, Sweep
from episweep.sweeps.searches.rounds import Round, SweepSearch, round_sizes
from episweep.tracking.cubes.layout import Layout

_POINTS_NAMED = 10
_LEAST_ALIVE = 20  # an exponent's variance rests on the replicas that are still growing
_GIVE_UP_AFTER = 300  # replicas that show no power law
_UNSEEN = 5  # an outcome of chance 5/n is missing from n replicas less than 1% of the time
_SKEW_RULE = 25  # Cochran: a t interval needs 25 times the squared skewness in replicas
_AMPLE = 5  # times narrower than asked, beyond which the interval's exact level does not matter

Window = tuple[float, float] | None


@dataclass(frozen=True)
class Judgement:
    estimate: Estimate
    """As the summary or the exponents give it."""
    is_met: bool
    hopeless_because: str = ""


class Precision(SearchTable):
    quantity: str
    half_width: Positive
    window: tuple[Positive, Positive] | None = None

    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        return {"replicas": 30, "window": self.window}

    def check(self, sweep: Sweep) -> None:
        model, curves = sweep.model, recorded_curves(sweep.model, sweep.record)
        known = [*(name for name in CURVE_OF if CURVE_OF[name] in curves), *model.all_summaries]
        if self.quantity not in known:
            raise unknown("precision quantity", self.quantity, known)
        if model.deterministic:
            raise EpisweepError(f"{model.name} is deterministic, so [precision] has no use.")
        if self.max_replicas < sweep.replicas:
            raise EpisweepError(
                f"precision.max_replicas is below the first round's {sweep.replicas}."
            )
        if self.window not in (None, sweep.window):
            raise EpisweepError("window and precision.window differ. Keep one.")

    def begin(self, sweep: Sweep, first: Layout) -> SweepSearch:
        return _PrecisionSearch(self, sweep, first)


class _PrecisionSearch:
    def __init__(self, target: Precision, sweep: Sweep, first: Layout) -> None:
        self._target, self._window, self._layout = target, sweep.window, first
        self._sizes = round_sizes(first.replicas, target.max_replicas)
        self._replicas, self._open = next(self._sizes), np.ones(first.shape[:-1], bool)
        self._latest: dict[tuple[int, ...], tuple[int, Judgement]] = {}

    def propose(self, cube: xr.Dataset) -> Round | None:
        target = self._target
        found = judge(cube, target.quantity, target.half_width, self._window, self._open)
        for index, judged in found.items():
            self._latest[index] = self._replicas, judged
            self._open[index] = not (judged.is_met or judged.hopeless_because)
        if self._replicas == target.max_replicas or not self._open.any():
            return None
        self._replicas = next(self._sizes)
        return Round(replace(self._layout, replicas=self._replicas), self._open.copy())

    def conclude(self, cube: xr.Dataset) -> list[dict[str, Any]]:
        """How each point ended."""
        rows = [self._row(index, *self._latest[index]) for index in sorted(self._latest)]
        target = f"±{self._target.half_width:g} on {self._target.quantity}"
        for outcome in ("missed", "not estimable"):
            if points := [row for row in rows if row["outcome"] == outcome]:
                named = [
                    f"{point_label(row['point']) or 'here'}: {row['reason']}" for row in points
                ]
                count = f"{len(points):,} of {len(rows):,} points"
                said = f"The target of {target} is {outcome} at {count}:"
                warn("\n  ".join([said, *named[:_POINTS_NAMED]]))
        return rows

    def _row(self, index: tuple[int, ...], replicas: int, judged: Judgement) -> dict[str, Any]:
        found, reason = judged.estimate, judged.hopeless_because
        if not (judged.is_met or reason):
            reason = f"max_replicas = {replicas:,} is too few"
            if found.half_width <= self._target.half_width:
                reason += f" to show that their ±{found.half_width:.2g} is not narrow by luck"
            elif not math.isnan(found.half_width):
                reason += f"; they give ±{found.half_width:.2g}"
        unmet = "not estimable" if math.isnan(found.value) else "missed"
        return {
            "point": self._layout.values_at(index),
            "replicas": replicas,
            "quantity": self._target.quantity,
            "estimate": found.value,
            "estimate_low": found.low,
            "estimate_high": found.high,
            "half_width": found.half_width,
            "outcome": "met" if judged.is_met else unmet,
            "reason": reason,
        }


def judge(
    cube: xr.Dataset, quantity: str, half_width: float, window: Window, open_points: np.ndarray
) -> dict[Index, Judgement]:
    """A judgement for each point that the mask marks."""
    blocks = [each for each in chunk_selections(cube) if open_points[tuple(each.values())].any()]
    jobs = (partial(_in_block, cube.isel(block), quantity, half_width, window) for block in blocks)
    found: dict[Index, Judgement] = {}
    for block, judged in zip(blocks, results_of(jobs), strict=True):
        places = itertools.product(*(range(cut.start, cut.stop) for cut in block.values()))
        found |= {at: each for at, each in zip(places, judged, strict=True) if open_points[at]}
    return found


def _in_block(block: xr.Dataset, quantity: str, target: float, window: Window) -> list[Judgement]:
    if quantity not in summaries_of(block):
        rows = rows_of(Exponents(block, window).compute())
        return [_judge_slope(Estimate.of(row, quantity), row, target) for row in rows]
    summary = Summary(without_growth(block))
    name = quantity if quantity in summary.quantities else f"{quantity}_summary"
    is_share = quantity == "ended" or block[quantity].attrs.get("unit") == SHARE
    points = zip(rows_of(summary.compute()), finished_replicas(block, [quantity]), strict=True)
    return [
        judge_mean(Estimate.of(row, name), replicas[quantity], target, is_share)
        for row, (_, replicas) in points
    ]


def judge_mean(found: Estimate, values: np.ndarray, target: float, is_share: bool) -> Judgement:
    """The interval counts only once it cannot be narrow by luck. A share lies between 0 and 1."""
    if math.isnan(found.value):
        is_hopeless = len(values) >= _GIVE_UP_AFTER
        return Judgement(found, False, "almost no replica has a value" if is_hopeless else "")
    offsets = values[np.isfinite(values)] - found.value
    count, deviation = len(offsets), float(offsets.std(ddof=1))
    # How far an outcome that has not been seen yet could lie. Without bounds, replicas that hardly
    # vary prove nothing about it: they may all have died out.
    if is_share:
        reach = max(found.value, 1 - found.value)
    elif deviation < target:
        reach = _GIVE_UP_AFTER * target / _UNSEEN
    else:
        reach = float(np.abs(offsets).max())
    skewness = np.mean((offsets / deviation) ** 3) if deviation else 0
    is_symmetric = found.half_width <= target / _AMPLE or count >= _SKEW_RULE * skewness**2
    has_seen_enough = count >= round(_UNSEEN * reach / target)
    return Judgement(found, bool(found.half_width <= target and has_seen_enough and is_symmetric))


def _judge_slope(found: Estimate, row: Row, target: float) -> Judgement:
    share = 1 if math.isnan(row["surviving"]) else row["surviving"]  # a model may have no I
    alive, has_many = round(share * row["replicas"]), row["replicas"] >= _GIVE_UP_AFTER
    # With none alive after so many, the window lies past every epidemic, and more will not help.
    is_settled = alive >= _LEAST_ALIVE or (alive == 0 and has_many)
    reason = row["reason"] if is_settled and has_many and math.isnan(found.value) else ""
    return Judgement(found, is_settled and found.half_width <= target, reason)
