"""Judges, point by point, whether there are replicas enough for an interval of a given width."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import CURVE_OF
from episweep.analysis.indexing.chunks import chunk_selections, finished_replicas
from episweep.analysis.indexing.jobs import results_of

_LEAST_ALIVE = 20  # an exponent's variance rests on the replicas that are still growing
_GIVE_UP_AFTER = 300  # replicas that show no power law
_UNSEEN = 5  # an outcome of chance 5/n is missing from n replicas less than 1% of the time
_SKEW_RULE = 25  # Cochran: a t interval needs 25 times the squared skewness in replicas
_AMPLE = 5  # times narrower than asked, beyond which the interval's exact level does not matter


@dataclass(frozen=True)
class Judgement:
    estimate: float
    half_width: float
    is_met: bool
    hopeless_because: str = ""


def judge(
    cube: xr.Dataset,
    quantity: str,
    half_width: float,
    window: tuple[float, float] | None,
    is_share: bool,
    open_points: np.ndarray,
) -> dict[tuple[int, ...], Judgement]:
    """A judgement for each point that the mask marks. A share is known to lie between 0 and 1."""
    blocks = [
        (cube.isel(selection), cuts)
        for selection in chunk_selections(cube)
        if open_points[cuts := tuple(selection.values())].any()
    ]
    jobs = (partial(_judged, part, quantity, half_width, window, is_share) for part, _ in blocks)
    return {
        index: judgement
        for (_, cuts), judged in zip(blocks, results_of(jobs), strict=True)
        for within, judgement in judged.items()
        if open_points[index := tuple(c.start + k for c, k in zip(cuts, within, strict=True))]
    }


def _judged(
    part: xr.Dataset,
    quantity: str,
    half_width: float,
    window: tuple[float, float] | None,
    is_share: bool,
) -> dict[tuple[int, ...], Judgement]:
    if quantity not in CURVE_OF:
        replicas = finished_replicas(part, [quantity])
        return {index: judge_mean(v[quantity], half_width, is_share) for index, v in replicas}
    figures = {str(n): array.values for n, array in exponents(part, window, local=False).items()}
    return {
        index: _exponent({k: v[index] for k, v in figures.items()}, quantity, half_width)
        for index in np.ndindex(figures[quantity].shape)
    }


def judge_mean(values: np.ndarray, target: float, is_share: bool) -> Judgement:
    """Student's interval, which counts only once it cannot be narrow by luck."""
    tried, values = len(values), values[np.isfinite(values)]
    if (count := len(values)) < 2:
        reason = "almost no replica has a value" * (tried >= _GIVE_UP_AFTER)
        return Judgement(math.nan, math.nan, False, reason)
    mean, deviation = float(values.mean()), float(values.std(ddof=1))
    half_width = float(stdtrit(count - 1, 0.975) * deviation / np.sqrt(count))
    # How far an outcome that has not been seen yet could lie. Without bounds, replicas that hardly
    # vary prove nothing about it: they may all have died out.
    if is_share:
        reach = max(mean, 1 - mean)
    elif deviation < target:
        reach = _GIVE_UP_AFTER * target / _UNSEEN
    else:
        reach = float(np.abs(values - mean).max())
    is_ample = half_width <= target / _AMPLE
    is_symmetric = (
        is_ample or count >= _SKEW_RULE * np.mean(((values - mean) / deviation) ** 3) ** 2
    )
    has_seen_enough = count >= round(_UNSEEN * reach / target)
    return Judgement(
        mean, half_width, bool(half_width <= target and has_seen_enough and is_symmetric)
    )


def _exponent(point: dict[str, np.ndarray], name: str, target: float) -> Judgement:
    estimate = float(point[name])
    half_width = float(point[f"{name}_high"] - point[f"{name}_low"]) / 2
    share = 1 if np.isnan(point["surviving"]) else point["surviving"]  # a model may have no I
    alive = round(float(share * point["replicas"]))
    # With none alive after so many, the window lies past every epidemic, and more will not help.
    is_settled = alive >= _LEAST_ALIVE or (alive == 0 and point["replicas"] >= _GIVE_UP_AFTER)
    is_hopeless = is_settled and math.isnan(estimate) and point["replicas"] >= _GIVE_UP_AFTER
    reason = str(point["reason"]) if is_hopeless else ""
    return Judgement(estimate, half_width, bool(is_settled and half_width <= target), reason)
