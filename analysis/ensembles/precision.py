"""Judges, point by point, whether there are replicas enough for an interval of a given width."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.summary import Summary, summaries_of, without_growth
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.indexing.chunks import Index, chunk_selections, finished_replicas
from episweep.analysis.indexing.jobs import results_of
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import Row, rows_of
from episweep.kernels.interface.model import SHARE

Window = tuple[float, float] | None

_LEAST_ALIVE = 20  # an exponent's variance rests on the replicas that are still growing
_GIVE_UP_AFTER = 300  # replicas that show no power law
_UNSEEN = 5  # an outcome of chance 5/n is missing from n replicas less than 1% of the time
_SKEW_RULE = 25  # Cochran: a t interval needs 25 times the squared skewness in replicas
_AMPLE = 5  # times narrower than asked, beyond which the interval's exact level does not matter


@dataclass(frozen=True)
class Judgement:
    estimate: Estimate
    """As the summary or the exponents give it."""
    is_met: bool
    hopeless_because: str = ""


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
        return [_judge_slope(_estimate(row, quantity), row, target) for row in rows]
    summary = Summary(without_growth(block))
    name = quantity if quantity in summary.quantities else f"{quantity}_summary"
    is_share = quantity == "ended" or block[quantity].attrs.get("unit") == SHARE
    points = zip(rows_of(summary.compute()), finished_replicas(block, [quantity]), strict=True)
    return [
        judge_mean(_estimate(row, name), replicas[quantity], target, is_share)
        for row, (_, replicas) in points
    ]


def _estimate(row: Row, name: str) -> Estimate:
    value, low, high = (row[name + end] for end in BOUNDS)
    return Estimate(value, low, high)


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
