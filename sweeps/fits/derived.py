"""What follows from a fit's parameters: its [derived] table, and the reproduction number."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from episweep.analysis.calibration.result import R
from episweep.errors import EpisweepError
from episweep.kernels.compartments.expressions import Tree, evaluate, mixed_in, parse, parts
from episweep.kernels.compartments.reproduction import reproduction_numbers, reproduction_of
from episweep.kernels.interface.model import Model, extra_shape
from episweep.sweeps.fits.intervals import TAILS, Intervals


def formulas_of(
    table: Mapping[str, Any] | None, model: Model, with_curves: bool
) -> dict[str, Tree]:
    """Those of the [derived] table, such as R0. Each may use those before it.

    Those with curves have only a course in time.
    """
    names: dict[str, Tree] = {n: n for n, p in model.parameters.items() if p.type in (int, float)}
    curves = [n for n in model.curves if with_curves and not extra_shape(model, n)]
    names |= {name: name for name in (R, *curves)}
    found: dict[str, Tree] = {}
    for name, text in (table or {}).items():
        if not name.isidentifier() or name in (*model.parameters, "sample", "replica"):
            raise EpisweepError(f"derived.{name} needs a plain name that no parameter has.")
        try:
            found[name] = parse(text, names | found)
            if mixed_in(found[name]):
                raise ValueError("mix belongs in the rate of a flow")
            if R in parts(found[name]) and R not in model.parameters:
                reproduction_of(model, {})  # refuses a model that has none
        except (ValueError, EpisweepError) as error:
            raise EpisweepError(f"derived.{name}: {str(error).rstrip('.')}.") from None
    return found


def values_of(formula: Tree, values: Mapping[str, Any]) -> np.ndarray:
    used = {
        name: np.asarray(values[name], float) for name in parts(formula) if isinstance(name, str)
    }
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(formula, used), float)


def with_reproduction(model: Model, values: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """These values, which may be arrays, and their reproduction number; and why that is NaN."""
    try:
        return {R: reproduction_numbers(model, values)} | dict(values), ""
    except ValueError as reason:
        return {R: math.nan} | dict(values), str(reason)


class Derived(NamedTuple):
    best: dict[str, float]
    intervals: dict[str, tuple[Any, ...]]
    samples: xr.Dataset | None
    posterior: xr.Dataset | None
    """Those two with the derived quantities added."""
    reproduction: dict[str, Any]
    """The fields of `Fit` that are about it."""


def derived_from(
    model: Model, formulas: Mapping[str, Tree], best: Mapping[str, Any], estimated: Intervals
) -> Derived:
    """`best` has the fixed parameters too."""
    curves = model.curves.keys() - model.parameters.keys()
    plain = {name: each for name, each in formulas.items() if curves.isdisjoint(parts(each))}
    at_best, reason = with_reproduction(model, best)
    drawn = {name: np.asarray(each) for name, each in estimated.draws.items()}
    drawn = with_reproduction(model, {**best, **drawn})[0] if drawn else {}

    def estimate(formula: Tree) -> tuple[float, ...]:
        ends = np.quantile(values_of(formula, drawn), TAILS) if drawn else (math.nan, math.nan)
        return float(values_of(formula, at_best)), *map(float, ends)

    def extended(table: xr.Dataset | None) -> xr.Dataset | None:
        if table is None or not plain:
            return table
        values, _ = with_reproduction(
            model, {**best, **{str(k): v.values for k, v in table.items()}}
        )
        like = next(iter(table.values()))
        zeros = np.zeros(like.shape)
        return table.assign(
            {n: (like.dims, values_of(f, values) + zeros) for n, f in plain.items()}
        )

    found = {name: estimate(formula) for name, formula in plain.items()}
    if not (reason or drawn):
        reason = "the fit has no draws of the parameters, so there is no interval"
    reproduction = dict(zip((R, f"{R}_low", f"{R}_high"), estimate(R), strict=True))
    return Derived(
        {name: each[0] for name, each in found.items()},
        {name: each[1:] for name, each in found.items()},
        extended(estimated.samples),
        extended(estimated.posterior),
        reproduction | {f"{R}_reason": reason},
    )
