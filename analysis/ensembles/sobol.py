"""Sobol indices of a stochastic model's mean response, with its replica noise taken out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.designs import Interval, saltelli_quantiles
from episweep.analysis.ensembles.summary import summaries_of
from episweep.analysis.indexing.selection import definition_of
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import snap, spelled_out

_RESAMPLES = 1000
_TAILS = (0.025, 0.975)


def indices_of(cube: xr.Dataset, quantity: str | None = None) -> xr.Dataset:
    """From the cube alone, so that MLflow's view of them can be rebuilt."""
    definition = definition_of(cube)
    quantity = quantity or definition["sensitivity"]["quantity"]
    if quantity not in summaries_of(cube):
        raise unknown("summary", quantity, summaries_of(cube))
    bounds = {
        name if name in cube.coords else spelled_out(name): Interval(**spec)
        for name, spec in definition["parameters"].items()
        if isinstance(spec, Mapping)
    }
    names = sorted(bounds)
    points = _points_of_design(cube, bounds, definition["sensitivity"]["samples"])
    used, design = np.unique(points, return_inverse=True)
    replicas = 1 if cube.attrs["deterministic"] else definition["replicas"]
    values = cube[quantity].isel(replica=slice(replicas)).values[used]
    if missing := int((~np.isfinite(values)).sum()):
        raise EpisweepError(f"Not estimable: {missing:,} replicas have no finite {quantity}.")
    indices = sobol_indices(values, design.reshape(-1, len(names) + 2), names)
    return indices.sel(parameter=list(bounds)).assign_attrs(quantity=quantity)


def sobol_indices(values: np.ndarray, design: np.ndarray, names: Sequence[str]) -> xr.Dataset:
    """`values` is (point, replica). Each row of `design` holds the points A, AB for each
    parameter, and B of Saltelli's scheme; whole-number parameters can make them coincide."""
    from SALib.analyze.sobol import first_order, total_order

    replicas = values.shape[1]
    scale = values.std() or 1  # SALib takes a variance below 2e-16 for none
    means = (values.mean(axis=1) - values.mean()) / scale
    noise = values.var(axis=1, ddof=1) / scale**2 if replicas > 1 else np.zeros(len(values))

    def estimate(rows: np.ndarray) -> np.ndarray:
        """Both indices of each parameter, then the share of variance that is noise."""
        A, *each_AB, B = rows.T
        both = np.r_[A, B]
        seen, blur = means[both].var(), noise / replicas
        signal = seen - blur[both].mean()
        if not signal > 1e-12:
            return np.full(2 * len(names) + 1, np.nan)
        # Noise that is left in a mean inflates every product of that mean with itself.
        first = [
            first_order(means[A], means[AB], means[B]) * seen
            - np.mean(blur[B] * ((B == AB).astype(float) - (B == A)))
            for AB in each_AB
        ]
        total = [
            total_order(means[A], means[AB], means[B]) * seen
            - np.mean((blur[A] + blur[AB]) / 2 * (A != AB))
            for AB in each_AB
        ]
        share = noise[both].mean() / (signal + noise[both].mean())
        return np.array([*np.divide([*first, *total], signal), share])

    rng = np.random.default_rng(0)
    drawn = np.array(
        [estimate(design[rng.integers(len(design), size=len(design))]) for _ in range(_RESAMPLES)]
    )
    if np.isnan(drawn[:, 0]).mean() > _TAILS[0]:
        raise EpisweepError(
            "Not estimable: over these ranges the mean does not vary beyond the replicas' noise. "
            "Widen the ranges, or raise replicas."
        )
    found = dict(
        zip(
            ("", "_low", "_high"),
            [estimate(design), *np.nanquantile(drawn, _TAILS, axis=0)],
            strict=True,
        )
    )
    count = len(names)
    return xr.Dataset(
        {f"first{end}": ("parameter", row[:count]) for end, row in found.items()}
        | {f"total{end}": ("parameter", row[count:-1]) for end, row in found.items()}
        | {f"noise{end}": row[-1] for end, row in found.items()},
        {"parameter": list(names)},
    )


def _points_of_design(cube: xr.Dataset, bounds: Mapping[str, Interval], samples: int) -> list[int]:
    names = sorted(bounds)
    stored = zip(*(cube[name].values.tolist() for name in names), strict=True)
    places: dict[tuple[Any, ...], int] = {row: place for place, row in enumerate(stored)}
    quantiles = saltelli_quantiles(len(names), samples, int(cube.attrs["seed"]))
    columns = [
        map(snap, bounds[name].at(column, whole=cube[name].dtype.kind == "i"))
        for name, column in zip(names, quantiles.T, strict=True)
    ]
    try:
        return [places[row] for row in zip(*columns, strict=True)]
    except KeyError:
        raise EpisweepError("The cube lacks points of its design. Run it again.") from None
