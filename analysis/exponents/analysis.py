"""The slopes and limits at every point of a cube, and their tables."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from episweep.analysis.exponents.answers import TERMS, drifts, exponents_answer, needs_threshold
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.exponents.point import Estimator
from episweep.analysis.exponents.slopes import CURVE_OF, DRIFTS, EXPONENT_OF, SLOPES, LocalSlope
from episweep.analysis.indexing.batches import Batches
from episweep.analysis.indexing.chunks import STACK_VALUES
from episweep.analysis.indexing.selection import require_cube
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.interface.analysis import Findings, PointAnalysis
from episweep.analysis.interface.answers import Answer
from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import (
    NONE,
    Cell,
    Columns,
    Row,
    Table,
    estimates,
    filled,
    footnotes,
    labels_of,
    rows_of,
    spans,
)
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import SHARE

_ROUNDING = 1e-9  # a recorded 0.30000000000000004 belongs to a window that ends at 0.3
_ONLY_THERE = "{} only if the point lies right at a threshold."
_NUMBERS = ("window_start", "window_end", "surviving", "limit_start", "limit_end")


class Exponents(PointAnalysis):
    name = "exponents"
    title = "Exponents of I ~ t^μ and C ~ t^ν"
    quantities = SLOPES | DRIFTS | LIMITS
    facts = dict.fromkeys(_NUMBERS, math.nan) | {"replicas": 0, "reason": "", "limit_reason": ""}
    figures = ("growth",)
    terms = TERMS
    shares_points = True

    def __init__(
        self,
        cube: xr.Dataset,
        window: Sequence[float] | None = None,
        survivors: bool = False,
        local: bool = False,
    ) -> None:
        """The arguments are those of `episweep.exponents`."""
        self.cube, self.reads = checked(cube, survivors)
        self._slopes = [n for n in SLOPES if CURVE_OF[n] in cube and n not in cube.data_vars]
        times, is_exact = cube["time"].values.astype(float), bool(cube.attrs.get("deterministic"))
        span = None if window is None else _span(window, times)
        self._estimator = Estimator(times, span, survivors, is_exact)
        self._local_slope = LocalSlope(times) if local else None
        if local:
            blank: Any = np.full(len(times), np.nan, np.float32)
            self.facts = self.facts | {f"{name}_local": blank for name in SLOPES}
        self._attrs = {
            "window": "automatic" if window is None else "given",
            "survivors": int(survivors),
            "interval": "none: a deterministic model has no sampling error"
            if is_exact
            else "95%, from resampling whole replicas (jackknife)",
        }

    @classmethod
    def applies_to(cls, cube: xr.Dataset) -> bool:
        return any(curve in cube.data_vars for curve in EXPONENT_OF)

    @classmethod
    def of(cls, cube: xr.Dataset, window: Sequence[float] | None) -> Self:
        return cls(cube, window)

    @property
    def main(self) -> list[str]:
        """The slopes that the cube has a curve for, unless a model's own summary has that name."""
        return self._slopes

    def compute(self) -> xr.Dataset:
        return super().compute().assign_attrs(self._attrs)

    def estimate(self, block: xr.Dataset) -> Findings:
        # The sums and the windows take several times the room of the curves.
        return self.stack_by_stack(block, self._in_stack, STACK_VALUES // 2)

    def _in_stack(self, batches: Batches, settings: Sequence[Settings]) -> Findings:
        rows, means = self._estimator.estimate(batches, settings)
        if not (slope := self._local_slope):
            return self.findings(rows)
        local = {f"{EXPONENT_OF[curve]}_local": slope(each) for curve, each in means.logs.items()}
        return {**self.findings(rows), **local}

    def remark(self, row: Row) -> str:
        if math.isnan(row["window_start"]) or all(math.isnan(row[name]) for name in SLOPES):
            return ""
        slopes = (
            f"`mu` and `nu` are slopes from t = {row['window_start']:g} to {row['window_end']:g}."
        )
        if math.isnan(row["limit_end"]):
            return f"{slopes} They have no limit here: see the tag `episweep.limit_reason`."
        but = ", but see the tag `episweep.limit_reason`" if row["limit_reason"] else ""
        return f"{slopes} `mu_limit` and `nu_limit` are their limits at long times{but}."

    @classmethod
    def answer(cls, result: xr.Dataset, cube: xr.Dataset) -> Answer:
        return exponents_answer(result)

    @classmethod
    def tables(cls, result: xr.Dataset, brief: bool = False) -> list[Table]:
        return _tables(result, rows_of(result))


def has_power_law(result: xr.Dataset) -> xr.DataArray:
    """At each point, whether there is a slope or a limit to show."""
    return result[[*SLOPES, *LIMITS]].notnull().to_dataarray().any("variable")


def power_law_tables(result: xr.Dataset) -> list[Table]:
    """Of just the points that have one."""
    rows, has_law = rows_of(result), has_power_law(result).values.ravel()
    tables = _tables(result, [rows[k] for k in np.flatnonzero(has_law)])
    if others := [rows[k]["reason"].partition(";")[0] for k in np.flatnonzero(~has_law)]:
        mostly = max(others, key=others.count).removeprefix("not estimable: ")
        tables[0].notes.insert(0, f"Only these points have a power law. At most others, {mostly}.")
    return tables


def checked(cube: xr.Dataset, survivors: bool) -> tuple[xr.Dataset, list[str]]:
    """The cube cut down to what is needed, and the names of its arrays."""
    require_cube(cube)
    curves = [name for name in EXPONENT_OF if name in cube.data_vars]
    if not curves:
        held = ", ".join(map(str, cube.data_vars)) or "nothing"
        raise EpisweepError(
            f"Exponents need a curve I or C, and the cube holds {held}. "
            'To fit another curve, rename it: cube.rename(NAME="I").'
        )
    if survivors and "I" not in curves:
        raise EpisweepError("survivors needs the curve I, which the cube lacks. Leave it out.")
    dims = set(cube[curves[0]].dims)
    if "time" not in dims or "time" not in cube.coords or set(cube[curves[-1]].dims) != dims:
        raise EpisweepError(
            f"{' and '.join(curves)} must lie along the same dimensions, one of them the "
            "coordinate 'time'. Pass whole curves, and choose times with window."
        )
    times = cube["time"].values
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all() or not len(times):
        raise EpisweepError("The cube's time must hold finite numbers, counted from the start.")
    if (times[1:] <= times[:-1]).any():
        raise EpisweepError('The cube\'s time must rise, with no repeats. Use cube.sortby("time").')
    # Arithmetic on a whole cube (mean, where) can leave a status that no longer marks replicas.
    marked = "status" in cube and set(cube["status"].dims) == dims - {"time"}
    names = list(curves)
    if "radius" in cube.data_vars and set(cube["radius"].dims) == dims:
        names.append("radius")
    for name in ("final_size",) if "C" in curves else ("final_size", "peak"):
        is_share = name in cube and cube[name].attrs.get("unit") == SHARE
        if is_share and set(cube[name].dims) == dims - {"time"}:  # it tells the population
            names.append(name)
    cube = cube[[*names, "status"] if marked else names]
    return cube if "replica" in dims else cube.expand_dims("replica"), names


def _span(window: Sequence[float], times: np.ndarray) -> slice:
    """The recorded times that a given window holds."""
    try:
        start, end = map(float, () if isinstance(window, str | bytes) else window)
    except (TypeError, ValueError, OverflowError):
        start = end = math.nan
    if not (math.isfinite(start) and math.isfinite(end)):
        raise EpisweepError(f"window must be two finite times, such as (20, 60), not {window!r}.")
    named = f"window ({start:g}, {end:g})"
    if start >= end:
        raise EpisweepError(f"{named} must start before it ends. Give the earlier time first.")
    if start <= 0:
        raise EpisweepError(f"{named} must start after t = 0, since the fit is against log t.")
    low, high = 1 - _ROUNDING, 1 + _ROUNDING
    if start * high < times[0] or end * low > times[-1]:
        raise EpisweepError(
            f"{named} reaches outside the cube's times, {times[0]:g} to {times[-1]:g}. "
            "Choose a window within them, or run with a larger t_max."
        )
    first, stop = map(int, np.searchsorted(times, [start * low, end * high]))
    if stop - first < 3:
        raise EpisweepError(
            f"{named} holds {stop - first} of the recorded times, and a fit needs 3. "
            "Widen it, or run with a smaller record_every."
        )
    return slice(first, stop)


def _tables(result: xr.Dataset, rows: list[Row]) -> list[Table]:
    labels = labels_of(result, rows)
    how = "no sampling error" if result.attrs["deterministic"] else "95% intervals"
    limits = filled({each.symbol: estimates(rows, name) for name, each in LIMITS.items()})
    figures = {f"slope {each.symbol}": _slopes(rows, name) for name, each in SLOPES.items()}
    figures = filled(figures | {"window": spans(rows, "window")})
    if set(limits) == {"α"} and not figures:
        marks, notes = footnotes(row["limit_reason"] for row in rows)
        figures = limits | {"limit from": spans(rows, "limit")}
        figures["replicas"] = _counts(rows)["replicas"]
        title = f"Decay from a full lattice, I ~ t^−α, with {how}"
        return [Table(title, labels, figures | marks, [*notes, _ONLY_THERE.format("α holds")])]
    marks, notes = footnotes(map(_why_no_slope, rows), map(_why_no_limit, rows))
    if any(drifts(row, name) for row in rows for name in SLOPES):
        notes.append("* The local slope drifts across the window.")
    also = " μ∞ and ν∞ are the limits at long times." if limits else ""
    notes.append(f"A slope holds for its window only.{also}")
    if result.attrs["survivors"]:
        notes.append("Each time's mean is over the replicas alive at that time.")
    title = f"{Exponents.title}, with {how}"
    if not limits:
        return [Table(title, labels, figures | _counts(rows) | marks, notes)]
    figures |= {sign: limits.pop(sign) for sign in ("μ∞", "ν∞") if sign in limits}
    more = limits | {"limits from": spans(rows, "limit")} | _counts(rows)
    said = "Survival falls as t^−δ, and the radius grows as t^ζ."
    if any(map(needs_threshold, rows)):
        said += _ONLY_THERE.format(" Where δ is above 0, the limits hold")
    if "α" in limits:
        said += " From a full lattice, I falls as t^−α."
    return [
        Table(title, labels, figures | marks, notes),
        Table("More on the limits", labels, more, [said]),
    ]


def _counts(rows: list[Row]) -> Columns:
    """Being alive means something only at the end of a window."""
    alive = (math.nan if math.isnan(row["window_end"]) else row["surviving"] for row in rows)
    return {"replicas": [str(row["replicas"]) for row in rows]} | filled(
        {"alive": [NONE if math.isnan(share) else f"{share:.0%}" for share in alive]}
    )


def _why_no_slope(row: Row) -> str:
    """Beside a limit, "not estimable" would seem to deny that too."""
    reason = row["reason"]
    if reason.startswith("not estimable: ") and not math.isnan(row["limit_end"]):
        return reason.replace("not estimable", "no slope", 1)
    return reason


def _why_no_limit(row: Row) -> str:
    if (reason := row["limit_reason"]) in ("", row["reason"]):
        return ""
    return f"no limit: {reason}" if math.isnan(row["limit_end"]) else reason


def _slopes(rows: list[Row], name: str) -> list[str]:
    marks = ["*" if drifts(row, name) else " " for row in rows]
    cells = zip(estimates(rows, name), rows, marks, strict=True)
    return [c if c == NONE else Cell.of(c, Estimate.of(row, name), mark) for c, row, mark in cells]
