"""Says in words what the data do not determine, and where the model does not match them."""

from typing import Any

import numpy as np

from episweep.analysis.calibration.losses import correlation_of
from episweep.analysis.calibration.result import has_interval
from episweep.errors import warn
from episweep.sweeps.fits.intervals import Intervals
from episweep.sweeps.fits.space import Dimension

_MOST_OF_THE_RANGE = 0.6
_WIDE_RATIO = 3
_NEAR = 0.01  # of the range, from a bound
_TRADE_OFF = 0.7
_POOR_R2 = 0.5
_PERSISTENT = 0.6  # the correlation of neighbouring residuals
_EXACT = 1e-4  # of the largest count


def identifiability(
    best: dict[str, Any], estimated: Intervals, lowest: dict[str, Any]
) -> dict[str, Any]:
    """`lowest` holds the bounds below which the model has no meaning."""
    unidentified, on_bound, notes = [], [], []
    for name, dimension in estimated.space.items():
        interval = estimated.intervals[name]
        if not has_interval(interval):
            continue
        if how := _vagueness(dimension, interval):
            unidentified.append(name)
            notes.append(f"{name} is not identified: {how}.")
        if dimension.bounds is None:
            continue
        place = dimension.unit_of(best[name])
        if not interval[0] <= best[name] <= interval[1]:
            notes.append(
                f"The best {name} lies outside its interval: the posterior has most of its weight "
                "away from the single best match. Go by the interval."
            )
        cure = "" if place < _NEAR and dimension.bounds.low == lowest.get(name) else " Widen it."
        if not _NEAR < place < 1 - _NEAR:
            on_bound.append(name)
            notes.append(f"The best {name} lies on a bound of its range, {dimension}.{cure}")
        elif (
            not how and not 0 < dimension.unit_of(interval[0]) <= dimension.unit_of(interval[1]) < 1
        ):
            notes.append(f"The interval of {name} is cut off by its range, {dimension}.")
    trade_offs = [(a, b, r) for (a, b), r in estimated.correlation.items() if abs(r) >= _TRADE_OFF]
    notes += [
        f"{a} and {b} trade off (correlation {r:+.2f}): a larger {a} with a "
        f"{'larger' if r > 0 else 'smaller'} {b} matches about as well."
        for a, b, r in trade_offs
    ]
    return {
        "unidentified": unidentified,
        "on_bound": on_bound,
        "trade_offs": trade_offs,
        "notes": notes + estimated.warnings,
    }


def _vagueness(dimension: Dimension, interval: tuple[Any, ...]) -> str:
    if dimension.bounds is None:
        return f"{' and '.join(map(str, interval))} all match" if len(interval) > 1 else ""
    low, high = interval
    share = dimension.unit_of(high) - dimension.unit_of(low)
    if share >= _MOST_OF_THE_RANGE:
        return f"anything from {low:.3g} to {high:.3g} matches, {share:.0%} of the range searched"
    if dimension.bounds.low > 0 and high >= _WIDE_RATIO * low:
        return f"anything from {low:.3g} to {high:.3g} matches, a factor of {high / low:.2g}"
    return ""


def correlated_residuals(
    residuals: np.ndarray, observed: np.ndarray, fitted: np.ndarray, is_total: bool = False
) -> list[str]:
    """A warning if a deterministic model's errors persist from day to day. It is raised too."""
    if is_total:  # the errors of a running total always persist
        residuals = np.diff(observed - fitted)
    correlation = correlation_of(residuals)
    if correlation < _PERSISTENT or abs(observed - fitted).max() < _EXACT * abs(observed).max():
        return []
    warning = (
        f"Neighbouring residuals are correlated by {correlation:.2f}, so the intervals may be far "
        "too narrow. Either the data are one random outbreak, or the model lacks something. Fit a "
        "stochastic model with [observe], such as chain-binomial or a declared one."
    )
    warn(warning)
    return [warning]


def poor_match(r2: float, least: float = _POOR_R2) -> list[str]:
    warning = f"The model matches poorly (R² = {r2:.2f}), so its parameters mean little."
    return [warning] if r2 < least else []
