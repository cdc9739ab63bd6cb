"""What figures show of one point. Each is a job of its own, which needs no matplotlib."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.summary import Summary, without_growth
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import EXPONENT_OF
from episweep.analysis.indexing.chunks import finished_batches, finished_replicas, held
from episweep.analysis.indexing.draws import has_draws
from episweep.errors import unknown
from episweep.kernels.interface.points import DRAW

_MOST_IN_A_BAND = 2000  # replicas; the mean takes all
_BAND = (0.05, 0.95)


def mean_and_band(
    point: xr.Dataset, name: str, has_band: bool
) -> tuple[np.ndarray, np.ndarray | None] | None:
    """Of the finished replicas, if any. The band holds 90% of them, over any draws too."""
    total, count, kept = np.zeros(point.sizes["time"]), 0, []
    of_a_draw = math.ceil(_MOST_IN_A_BAND / point.sizes[DRAW]) if has_draws(point) else 0
    for values in _finished(point, name):
        if has_band:
            kept.append(values[: of_a_draw or max(_MOST_IN_A_BAND - count, 0)].T.copy())
        total, count = total + values.sum(axis=0), count + len(values)
    if not count:
        return None
    # Sorting along rows is several times quicker than quantile's own selection along columns.
    return total / count, np.quantile(np.sort(np.hstack(kept)), _BAND, axis=1) if kept else None


def mean_and_exponents(
    point: xr.Dataset, curve: str, window: Sequence[float] | None
) -> tuple[np.ndarray, xr.Dataset] | None:
    _require_curve(point, curve)
    point = for_exponents(point)
    found = mean_and_band(point, curve, has_band=False)
    return found and (found[0], Exponents(point, window).compute())


def for_exponents(point: xr.Dataset) -> xr.Dataset:
    names = [*EXPONENT_OF, "radius", "final_size", "peak", "status"]
    return held(point[[name for name in names if name in point]])


def sizes_and_summary(
    point: xr.Dataset, major: float | None
) -> tuple[np.ndarray, xr.Dataset] | None:
    """The summary is of the sizes alone, for which the two ends of C do."""
    point = without_growth(point)
    if "C" in point and "I" not in point:
        point = point.isel(time=[0, -1], missing_dims="ignore")
    if (sizes := finite_sizes(point)) is None:
        return None
    return sizes, Summary(point, major, DRAW if has_draws(point) else None).compute()


def finite_sizes(point: xr.Dataset) -> np.ndarray | None:
    parts = [each["final_size"] for _, each in finished_replicas(point, ["final_size"])]
    sizes = np.concatenate([part[np.isfinite(part)] for part in parts])
    return sizes if len(sizes) else None


def _require_curve(point: xr.Dataset, name: str) -> None:
    if name not in (known := [str(n) for n in point if "time" in point[n].dims]):
        raise unknown("curve", name, known)


def _finished(point: xr.Dataset, name: str) -> Iterator[np.ndarray]:
    _require_curve(point, name)
    point = point if "replica" in point.dims else point.expand_dims("replica")
    return (batch[name] for _, batches in finished_batches(point, [name]) for batch in batches)
