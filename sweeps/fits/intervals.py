"""How far the parameters can go from the best and still match: intervals and correlations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from episweep.kernels.filtering.series import UNALIGNED
from episweep.sweeps.fits.space import Dimension, Space

TAILS = (0.025, 0.975)
CHAIN_DIMS = ("chain", "draw")
DRAWN = 400  # samples, from which a forecast or a course is made


@dataclass(frozen=True)
class Intervals:
    space: Space
    intervals: dict[str, tuple[Any, ...]]
    correlation: dict[tuple[str, str], float]
    method: str
    explanation: str
    samples: xr.Dataset | None = None
    band: np.ndarray | None = None
    """The lowest and highest predictions within the intervals."""
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    draws: Mapping[str, Any] = field(default_factory=dict)
    """Draws of the parameters, which give the intervals of derived quantities."""
    posterior: xr.Dataset | None = None
    """All draws, by chain and draw. It stays if the intervals are refused, to show why."""

    def in_chains(self, draws: Mapping[str, Any], chain: np.ndarray, draw: np.ndarray) -> Self:
        """With all `draws` of each parameter, and the place among them of each sample."""
        assert self.samples is not None
        if draws.keys() & CHAIN_DIMS:  # a parameter has taken that name
            return self
        posterior = xr.Dataset({name: (CHAIN_DIMS, each) for name, each in draws.items()})
        posterior.coords.update({dim: np.arange(size) for dim, size in posterior.sizes.items()})
        samples = self.samples.assign_coords(chain=("sample", chain), draw=("sample", draw))
        return replace(self, samples=samples, posterior=posterior)

    def refused(self, why: str) -> Self:
        nothing = dict.fromkeys(self.intervals, (math.nan, math.nan))
        warnings = [f"There are no intervals, since {why}."]
        return replace(
            self, intervals=nothing, correlation={}, samples=None, draws={}, warnings=warnings
        )


def of_samples(space: Space, rows: list[Any], method: str, how: str) -> Intervals:
    """From equally weighted samples of a posterior. `how` says in words how they were drawn."""
    columns = {name: [row[name] for row in rows] for name in space}
    ordered = [
        name
        for name, each in space.items()
        if each.bounds and (method != "abc" or name not in UNALIGNED)
    ]
    ranks = [rankdata(columns[name]) for name in ordered]
    return Intervals(
        space,
        intervals={name: _interval(columns[name], each) for name, each in space.items()},
        correlation=by_pair(ordered, np.cov(ranks), partial=True) if len(ordered) > 1 else {},
        method=method,
        explanation=f"Intervals by {how}.",
        samples=xr.Dataset({name: ("sample", column) for name, column in columns.items()}),
        draws=columns,
    )


def evenly(samples: xr.Dataset) -> xr.Dataset:
    return samples.isel(sample=np.linspace(0, samples.sizes["sample"] - 1, DRAWN).astype(int))


def rows_of(space: Space, samples: xr.Dataset) -> list[dict[str, Any]]:
    columns = {name: samples[name].values.tolist() for name in space if name in samples}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _interval(samples: list[Any], dimension: Dimension) -> tuple[Any, ...]:
    """The central 95% of the samples."""
    if dimension.bounds is None:
        least = min(TAILS[0], 1 / len(dimension.choices)) * len(samples)
        return tuple(choice for choice in dimension.choices if samples.count(choice) >= least)
    return tuple(np.quantile(samples, TAILS, method="inverted_cdf").tolist())


def by_pair(
    names: list[str], covariance: np.ndarray, partial: bool = False
) -> dict[tuple[str, str], float]:
    """Correlations. With `partial`, each is the stronger of the plain one and that with the other
    parameters held, since a third parameter that is free can hide a trade-off."""

    def scaled(matrix: np.ndarray) -> np.ndarray:
        size = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        return matrix / np.outer(size, size)

    found = scaled(covariance)
    if partial:
        held = -scaled(np.linalg.pinv(covariance))
        found = np.where(np.abs(held) > np.abs(found), held, found)
    return {(names[a], names[b]): float(found[a, b]) for a, b in combinations(range(len(names)), 2)}
