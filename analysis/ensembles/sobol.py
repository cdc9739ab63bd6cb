"""Sobol indices of a stochastic model's mean response, with its replica noise taken out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.designs import Interval, saltelli_quantiles
from episweep.analysis.ensembles.summary import summaries_of
from episweep.analysis.indexing.groups import GROUP, is_apart
from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.interface.analysis import Analysis, Quantity, labelled
from episweep.analysis.interface.answers import Answer, Intervals, Wording, listing
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import Cell, Columns, Table, labels_of, rows_of
from episweep.common.numbers import with_interval
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.parameters import snap, spelled_out

_RESAMPLES = 1000
_TAILS = (0.025, 0.975)
_NEGLIGIBLE, _VAGUE = 0.05, 0.3  # a total index, and the width of its interval


class Sensitivity(Analysis):
    """From the cube alone, so that MLflow's view of the indices can be rebuilt."""

    name = "sensitivity"
    title = "Sobol indices"
    quantities = {
        "first": Quantity("alone (first order)"),
        "total": Quantity("with interactions (total)"),
        "noise": Quantity("replica noise, as a share of one replica's variance"),
    }
    asked_by = "sensitivity"
    figures = ("sensitivity",)
    terms = {
        "parameter": "a parameter that was varied over its range",
        **dict.fromkeys(
            ("first", "Alone (first order)"),
            "the first-order Sobol index: the share of the variance due to this parameter alone",
        ),
        **dict.fromkeys(
            ("total", "With interactions (total)"),
            "the total Sobol index: the share of the variance in which this parameter has a part",
        ),
    }

    def __init__(self, cube: xr.Dataset, quantity: str | None = None) -> None:
        if is_apart(cube) and GROUP in cube.dims:
            if cube.sizes[GROUP] > 1:
                raise EpisweepError("Sobol indices are of one group at a time. Select just one.")
            cube = cube.squeeze(GROUP)
        self.cube, self._definition = cube, definition_of(cube)
        self._quantity = quantity or self._definition["sensitivity"]["quantity"]
        if self._quantity not in summaries_of(cube):
            raise unknown("summary", self._quantity, summaries_of(cube))

    @classmethod
    def lacks_points(cls, cube: xr.Dataset) -> bool:
        try:
            _points_of_design(cube, _bounds_in(cube), definition_of(cube)["sensitivity"]["samples"])
        except EpisweepError:
            return True
        return False

    @property
    def main(self) -> list[str]:
        """None is of a point."""
        return []

    def compute(self) -> xr.Dataset:
        cube, definition, quantity = self.cube, self._definition, self._quantity
        bounds = _bounds_in(cube)
        names = sorted(bounds)
        points = _points_of_design(cube, bounds, definition["sensitivity"]["samples"])
        used, design = np.unique(points, return_inverse=True)
        replicas = 1 if cube.attrs["deterministic"] else definition["replicas"]
        values = cube[quantity].isel(replica=slice(replicas)).values[used]
        if missing := int((~np.isfinite(values)).sum()):
            raise EpisweepError(f"Not estimable: {missing:,} replicas have no finite {quantity}.")
        indices = _sobol_indices(values, design.reshape(-1, len(names) + 2))
        arrays = {
            name + end: (np.asarray(row), self.quantities[name].attrs)
            for name, rows in zip(self.quantities, indices, strict=True)
            for end, row in zip(BOUNDS, rows, strict=True)
        }
        result = labelled(
            xr.Dataset(coords={"parameter": names}, attrs=cube.attrs), ["parameter"], arrays
        )
        return result.sel(parameter=list(bounds)).assign_attrs(
            quantity=quantity, analysis=self.name
        )

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer:
        """By the total indices. A deterministic model's have intervals too, from the design."""
        say = Wording(result)
        say.written, names = Intervals(), say.columns["parameter"]
        total, low, high = (say.columns[f"total{end}"] for end in BOUNDS)
        top, *others = np.argsort(-total).tolist()
        mean = "" if result.attrs["deterministic"] else "the mean "
        of_what = f"of {mean}{result.attrs['quantity']}"
        rivals = [k for k in others if high[k] >= low[top]]
        part = "estimated part" if rivals else "part"
        first = f"{names[top]} has the largest {part} in the variance {of_what}"
        first += f", with a total Sobol index of {say.value('total', top)}"
        second = ""
        if rivals:
            second = f"its interval overlaps that of {names[rivals[0]]}, at "
            second += f"{say.value('total', rivals[0])}, so their order is not sure"
        elif others:
            second = f"next is {names[others[0]]}, at {say.value('total', others[0])}"
        trust = ["The indices hold only for the ranges over which the parameters were varied."]
        if (high - low).max() > _VAGUE:
            trust.insert(0, "The intervals are wide: raise sensitivity.samples to narrow them.")
        if idle := [names[k] for k in others if high[k] < _NEGLIGIBLE]:
            trust.append(f"The total index is clearly below {_NEGLIGIBLE} for {listing(idle)}.")
        # A parameter's name keeps its case.
        return Answer(f"{first}. {say.sentence(second)}" if second else f"{first}.", trust)

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        """These intervals are lopsided, so both ends are given."""
        rows = rows_of(result)
        figures: Columns = {
            each.meaning.capitalize(): [
                Cell.of(with_interval(*(row[name + e] for e in BOUNDS)), Estimate.of(row, name))
                for row in rows
            ]
            for name, each in cls.quantities.items()
        }
        meaning, [noise, *_] = figures.popitem()  # which is the same in every row
        title = f"{cls.title} of the mean {result.attrs['quantity']}, with 95% intervals"
        notes = ["Each is a share of the variance of that mean.", f"{meaning}: {noise}"]
        return [Table(title, labels_of(result, rows), figures, notes)]

    @classmethod
    def metrics(cls, result: xr.Dataset) -> dict[str, float]:
        """Such as total_N, total_N_low and noise."""
        return {
            f"{name}{end}" if name == "noise" else f"{name}_{row['parameter']}{end}": row[
                name + end
            ]
            for row in rows_of(result)
            for name in cls.quantities
            for end in BOUNDS
        }


def _sobol_indices(values: np.ndarray, design: np.ndarray) -> list[np.ndarray]:
    """The first-order indices, the total ones and the noise, each with a row for either bound.

    `values` is (point, replica). Each row of `design` holds the points A, AB for each
    parameter, and B of Saltelli's scheme; whole-number parameters can make them coincide.
    """
    from SALib.analyze.sobol import first_order, total_order

    replicas, count = values.shape[1], design.shape[1] - 2
    scale = values.std() or 1  # SALib takes a variance below 2e-16 for none
    means = (values.mean(axis=1) - values.mean()) / scale
    noise = values.var(axis=1, ddof=1) / scale**2 if replicas > 1 else np.zeros(len(values))

    def estimate(rows: np.ndarray) -> np.ndarray:
        """Both indices of each parameter, then the share of variance that is noise."""
        A, *each_AB, B = rows.T
        both = np.r_[A, B]
        seen, noise_in_means = means[both].var(), noise / replicas
        signal = seen - noise_in_means[both].mean()
        if not signal > 1e-12:
            return np.full(2 * count + 1, np.nan)
        # Noise that is left in a mean inflates every product of that mean with itself.
        first = [
            first_order(means[A], means[AB], means[B]) * seen
            - np.mean(noise_in_means[B] * ((B == AB).astype(float) - (B == A)))
            for AB in each_AB
        ]
        total = [
            total_order(means[A], means[AB], means[B]) * seen
            - np.mean((noise_in_means[A] + noise_in_means[AB]) / 2 * (A != AB))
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
    found = np.array([estimate(design), *np.nanquantile(drawn, _TAILS, axis=0)])
    return [found[:, :count], found[:, count:-1], found[:, -1]]


def _bounds_in(cube: xr.Dataset) -> dict[str, Interval]:
    return {
        name if name in cube.coords else spelled_out(name): Interval(**spec)
        for name, spec in definition_of(cube)["parameters"].items()
        if isinstance(spec, Mapping)
    }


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
        raise EpisweepError(
            "Sobol indices need every point of the design. Select none, or run the sweep again."
        ) from None
