"""One estimate from those of many draws, with an interval that holds their spread.

Each draw is analysed as a point of its own. The spread of the draws' estimates is the uncertainty
of the parameters, together with the chance in each draw's replicas. More draws do not narrow it.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.point_summary import IF_MAJOR, NO_MAJOR, OUTBREAKS
from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.draws import has_draws
from episweep.analysis.indexing.selection import outside_streams, parameters_of
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import Row
from episweep.errors import EpisweepError, advice, has_no_effect
from episweep.kernels.interface.points import DRAW, REPEAT

_TAIL = 0.025
_FEWEST = 20  # draws, whose range holds 90% of further ones
_ENOUGH = 39  # and 95%
_FEW_MAJOR = f"fewer than {_FEWEST} draws have a major outbreak"


def pooled_dimension(cube: xr.Dataset, pool: bool | None) -> str | None:
    """The draws of a posterior unless `pool` is false, and listed points only if it is true."""
    if pool is not None and not isinstance(pool, bool | np.bool_):
        raise EpisweepError(f"pool must be True or False, not {pool!r:.60}.")
    if has_draws(cube):
        return DRAW if pool is None or pool else None
    is_of_a_fit = "posterior" in cube.attrs
    if pool and cube.sizes.get("point", 0) > 1 and not is_of_a_fit:
        _refuse_shared_streams(cube)
        return "point"
    if pool or (pool is not None and not is_of_a_fit):
        keyword = "pool" if pool else advice(command="no-pool", python="pool")
        has_no_effect(keyword, "this cube has no draws to pool")
    return None


def _refuse_shared_streams(cube: xr.Dataset) -> None:
    listed = {name for name in parameters_of(cube) if cube[name].dims == ("point",)} - {REPEAT}
    is_shared = cube.attrs.get("paired") or listed <= outside_streams(cube.attrs)
    if is_shared and not cube.attrs.get("deterministic"):
        raise EpisweepError(
            "These points share their random streams, so to pool them would leave out chance. "
            "That is so with paired = true, and if they differ only in the numbers of changes."
        )


def pooled(result: xr.Dataset, dim: str, quantities: Mapping[str, Quantity]) -> xr.Dataset:
    """From the result at each point. It loses the dimension, and gains the count `draws`."""
    if "draws" in result.variables:
        raise EpisweepError("A pooled result needs the name draws. Rename that in the model.")
    first = result.isel({dim: 0}, drop=True)
    axes = axes_of(first)
    arrays = {str(name): each.transpose(*axes, dim).values for name, each in result.items()}
    shape = arrays["replicas"].shape[:-1]
    rows = [
        _pooled_row({name: values[index] for name, values in arrays.items()}, quantities)
        for index in np.ndindex(shape)
    ]
    kinds = {name: values.dtype for name, values in arrays.items()} | {"draws": np.dtype(int)}
    variables = {
        name: (
            axes,
            np.array([row[name] for row in rows], kind).reshape(shape),
            result[name].attrs if name in result else {},
        )
        for name, kind in kinds.items()
    }
    return xr.Dataset(variables, first.coords, result.attrs | {"pooled": dim})


def pooling_note(result: xr.Dataset) -> list[str]:
    """What the intervals of a pooled result mean."""
    if "pooled" not in result.attrs or (draws := int(result["draws"].max())) < _FEWEST:
        return []
    note = f"Means over {draws:,} draws. Each interval holds 95% of the draws: the uncertainty of "
    if result.attrs["deterministic"]:
        return [f"{note}the parameters."]
    each = round(int(result["replicas"].sum()) / int(result["draws"].sum()))
    chance = "in one outbreak" if each == 1 else f"in a mean of {each:,} outbreaks"
    return [f"{note}the parameters, and chance {chance}."]


def _pooled_row(draws: Mapping[str, np.ndarray], quantities: Mapping[str, Quantity]) -> Row:
    """From each variable's values in the draws. Those without a finished replica do not count."""
    finished = draws["replicas"] > 0
    if not finished.any():
        return {name: values[0] for name, values in draws.items()} | {"draws": 0}
    draws = {name: values[finished] for name, values in draws.items()}
    count = int(finished.sum())
    row = {name: _pooled_fact(values) for name, values in draws.items()}
    row |= {"replicas": draws["replicas"].sum(), "draws": count}
    reasons: dict[str, list[str]] = {each.reason: [] for each in quantities.values()}
    notes = [row["note"]]
    if _FEWEST <= count < _ENOUGH:
        notes.append(f"with fewer than {_ENOUGH} draws the intervals hold only 90% to 95%")
    if not finished.all():
        notes.append("some draws have no finished replica, and are left out")
    has_majors = quantities.get("major") is OUTBREAKS["major"]  # a model may have its own
    for name, quantity in quantities.items():
        ends, weights = np.array([draws[name + end] for end in BOUNDS]), np.ones(count)
        known, is_if_major = np.isfinite(ends[0]), has_majors and name in IF_MAJOR
        why = _why_none(draws, "major" if is_if_major else name, quantity.reason)
        if is_if_major and not why and known.sum() < _FEWEST:
            why = _FEW_MAJOR if known.any() else NO_MAJOR
        if is_if_major and "is_baseline" not in draws:  # so that each major outbreak counts alike
            weights = draws["major"]
        is_mean = quantity.reason == "reason"
        found = [math.nan] * 3 if why else _spread(ends[:, known], weights[known], is_mean)
        row |= dict(zip((name + end for end in BOUNDS), found, strict=True))
        reasons[quantity.reason] += [why] if why else []
    for fact, said in reasons.items():  # a reason of its own may also qualify a value
        row[fact] = "; ".join(dict.fromkeys(said)) or ("" if fact == "reason" else row[fact])
    return row | {"note": "; ".join(filter(None, notes))}


def _spread(estimates: np.ndarray, weights: np.ndarray, is_mean: bool) -> list[float]:
    """The mean of the draws' values, and the bounds that hold 95% of further draws.

    A mean's sampling error is in its value already. The bounds of a fitted rate hold more.
    """
    (value, low, high), shares = estimates, weights / weights.sum()
    mean = float(value[0] + (value - value[0]) @ shares)  # exact if all are equal
    least = _quantile(value if is_mean else low, shares, _TAIL)
    most = _quantile(value if is_mean else high, shares, 1 - _TAIL)
    # Where nearly all draws agree, as on a chance of 1, the error of their mean is the larger.
    below, above = (float(np.linalg.norm((value - bound) * shares)) for bound in (low, high))
    return [mean, min(least, mean - below), max(most, mean + above)]


def _quantile(values: np.ndarray, shares: np.ndarray, level: float) -> float:
    """A further value lies below the k-th of n with the chance k / (n + 1), whatever their law."""
    order, usual = np.argsort(values), shares.mean()
    levels = (shares[order].cumsum() + (usual - shares[order]) / 2) / (1 + usual)
    return float(np.interp(level, levels, values[order]))


def _why_none(draws: Mapping[str, np.ndarray], name: str, fact: str) -> str:
    """The draws that lack a value are not like the others, so hardly any may be left out."""
    if len(known := np.isfinite(draws[name])) < _FEWEST:
        each = advice(command="--no-pool", python="pool=False")
        return f"an interval needs {_FEWEST} draws: raise them, or see each with {each}"
    if known.mean() >= 1 - _TAIL:
        return ""
    said = Counter(why for why in _parts_of(draws[fact][~known]) if not why.endswith(NO_MAJOR))
    why = said.most_common(1)[0][0] if said else f"{name} has no value"
    return f"in some draws, {why}" if known.any() else why


def _parts_of(texts: np.ndarray) -> list[str]:
    return [part for text in texts.tolist() for part in text.split("; ") if part]


def _pooled_fact(values: np.ndarray) -> Any:
    """The remarks of more than a few draws, or the middle of their numbers."""
    if values.dtype.kind == "O":
        counts = Counter(_parts_of(values))
        return "; ".join(
            part if count == len(values) else f"in some draws, {part}"
            for part, count in counts.items()
            if count > _TAIL * len(values)
        )
    known = np.sort(values[np.isfinite(values)])
    return known[len(known) // 2] if len(known) else math.nan
