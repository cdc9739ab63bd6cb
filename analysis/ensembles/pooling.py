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

from episweep.analysis.ensembles.point_summary import IF_MAJOR, NO_MAJOR
from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.draws import has_draws
from episweep.analysis.interface.analysis import Quantity
from episweep.analysis.interface.estimates import BOUNDS
from episweep.analysis.interface.tables import Row
from episweep.errors import EpisweepError, advice, has_no_effect
from episweep.kernels.interface.points import DRAW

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
    if pool and cube.sizes.get("point", 0) > 1 and "posterior" not in cube.attrs:
        return "point"
    if pool is not None:
        keyword = "pool" if pool else advice(command="no-pool", python="pool")
        has_no_effect(keyword, "this cube has no draws to pool")
    return None


def pooled(result: xr.Dataset, dim: str, quantities: Mapping[str, Quantity]) -> xr.Dataset:
    """From the result at each point. It loses the dimension, and gains the count `draws`."""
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
    if "pooled" not in result.attrs or not (draws := int(result["draws"].max())):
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
    for name, quantity in quantities.items():
        value, low, high = (draws[name + end] for end in BOUNDS)
        known = np.isfinite(value)
        why = _why_none(name, known, draws[quantity.reason])
        is_mean = quantity.reason == "reason"
        found = [math.nan] * 3 if why else _spread(value[known], low[known], high[known], is_mean)
        row |= dict(zip((name + end for end in BOUNDS), found, strict=True))
        reasons[quantity.reason] += why
        if name in IF_MAJOR and not why and not known.all():
            notes.append("the figures of major outbreaks are of the draws that had one")
    for fact, said in reasons.items():  # a reason of its own may also qualify a value
        row[fact] = "; ".join(dict.fromkeys(said)) or ("" if fact == "reason" else row[fact])
    return row | {"note": "; ".join(dict.fromkeys(filter(None, notes)))}


def _spread(value: np.ndarray, low: np.ndarray, high: np.ndarray, is_mean: bool) -> list[float]:
    """The mean of the draws, and the bounds that hold 95% of further draws.

    A mean's sampling error is in its value already. The bounds of a fitted rate hold more.
    """
    mean = float(value.mean())
    # Weibull's positions hold a further draw with just the stated chance, whatever the law.
    least = np.quantile(value if is_mean else low, _TAIL, method="weibull")
    most = np.quantile(value if is_mean else high, 1 - _TAIL, method="weibull")
    # Where nearly all draws agree, as on a chance of 1, the error of their mean is the larger.
    below, above = (np.linalg.norm(value - bound) / len(value) for bound in (low, high))
    return [mean, min(float(least), mean - below), max(float(most), mean + above)]


def _why_none(name: str, known: np.ndarray, reasons: np.ndarray) -> list[str]:
    """The draws that lack a value are not like the others, so hardly any may be left out."""
    if len(known) < _FEWEST:
        each = advice(command="--no-pool", python="pool=False")
        return [f"an interval needs {_FEWEST} draws: raise them, or see each with {each}"]
    if known.sum() >= _FEWEST and (name in IF_MAJOR or known.mean() >= 1 - _TAIL):
        return []
    said = Counter(_parts_of(reasons[~known]))
    if name in IF_MAJOR and known.any():
        return [_FEW_MAJOR]
    if name not in IF_MAJOR and name != "major":  # only they can lack for want of major outbreaks
        said = Counter({why: count for why, count in said.items() if not why.endswith(NO_MAJOR)})
    why = said.most_common(1)[0][0] if said else f"there is no {name}"
    return [why if not known.any() else f"in some draws, {why}"]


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
