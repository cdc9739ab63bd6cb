"""The threshold of a small population: where the final sizes of outbreaks vary most."""

from collections.abc import Sequence

import numpy as np

from episweep.analysis.exponents.regime import SURE
from episweep.analysis.exponents.sums import Sums
from episweep.analysis.thresholds.scan import Smoother, Threshold

_LEAST_ROOM = 2000  # people for each initial case
_TOP = 0.6  # of the largest variance; above it, the peak is a cubic
_STILL_RUNNING = 0.1


def is_too_small(points: Sequence[Sums]) -> bool:
    """Whether the population leaves no room for long spreading."""
    return points[0].count > 1 and bool(np.median([*map(_room, points)]) < _LEAST_ROOM)


def _room(point: Sums) -> float:
    """On a lattice the way to the edge counts, so this is that of a square with the same side."""
    room = point.population / max(point.mean("I")[0, 0], 1)
    return room ** (2 / point.lattice.dimensions) if point.lattice else room


def variance_of_sizes(point: Sums) -> np.ndarray:
    """Of the final size as a share of the population, in rows like those of `Sums`."""
    count = point["replicas"][:, -1]
    spread = point.mean("size²")[:, -1] - point.mean("size")[:, -1] ** 2
    return spread * count / np.maximum(count - 1, 1) / point.population**2


def finite_size_threshold(name: str, values: np.ndarray, points: Sequence[Sums]) -> Threshold:
    rows = np.array([variance_of_sizes(point) for point in points])
    variance = rows[:, 0]
    errors = np.array([point.error(own) for point, own in zip(points, rows, strict=True)])
    best = int((variance - errors).argmax())
    is_lower = variance[best] - variance > SURE * np.hypot(errors, errors[best])
    if not is_lower[:best].any() or not is_lower[best:].any():
        return _none(name, values, best, is_lower)
    outside = np.flatnonzero(is_lower & (variance < _TOP * variance[best]))
    first = int(outside[outside < best].max(initial=-1)) + 1
    last = int(outside[outside > best].min(initial=len(values))) - 1
    if (other := _second_peak(variance, errors, first, last)) is not None:
        places = " and near ".join(f"{values[k]:g}" for k in sorted((best, other)))
        reason = f"{name} has more than one threshold, near {places}: search each alone"
        return Threshold(reason=reason, finite_size=True)

    lower = np.flatnonzero(is_lower)
    ends = np.array([values[lower[lower < best][-1]], values[lower[lower > best][0]]])
    value, top = values[best], slice(first, last + 1)
    if (count := last + 1 - first) >= 4:
        smooth = Smoother(values[top], points[top], 3 if count >= 6 else 2)
        fall = -smooth(rows[top], 1)
        if (at := smooth.rising_zero(fall)) is not None:
            value, found = smooth.grid[at], smooth.zeros_around(fall, at)
            ends = np.where(np.isinf(found), ends, found)
    sizes = [point.mean("size")[0, -1] / point.population for point in (points[0], points[-1])]
    is_running = points[best].alive[-1] > _STILL_RUNNING * points[best].count
    return Threshold(
        value,
        min(ends[0], value),
        max(ends[1], value),
        reason="many outbreaks were still running at t_max: raise it" if is_running else "",
        spreads="above" if sizes[1] > sizes[0] else "below",
        finite_size=True,
        informative=(
            (values[max(first - 1, 0)] + values[first]) / 2,
            (values[min(last + 1, len(values) - 1)] + values[last]) / 2,
        ),
    )


def _none(name: str, values: np.ndarray, best: int, is_lower: np.ndarray) -> Threshold:
    """The peak lies at an end of the range, or may lie beyond it."""
    lower = np.flatnonzero(is_lower)
    first, last = (
        lower[lower < best].max(initial=0),
        lower[lower > best].min(initial=len(values) - 1),
    )
    reason = (
        f"no threshold in this range: final sizes vary most at {name} = {values[best]:g}, and not "
        "surely less on both sides. Widen the range, or raise the replicas"
    )
    is_at_end = last - first <= 1
    open_range = None if is_at_end else (values[first], values[last])
    return Threshold(reason=reason, finite_size=True, informative=open_range)


def _second_peak(variance: np.ndarray, errors: np.ndarray, first: int, last: int) -> int | None:
    """A point outside the top that is surely higher than some point between it and the top."""
    for k in [*range(first - 1), *range(last + 2, len(variance))]:
        between = slice(k + 1, first) if k < first else slice(last + 1, k)
        rise = variance[k] - 2 * variance[between]
        if (rise > SURE * np.hypot(errors[k], 2 * errors[between])).any():
            return k
    return None
