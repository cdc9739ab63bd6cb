"""Any quantity of a cube by its name, and the choice of those that tell most about it."""

from collections.abc import Sequence
from functools import cached_property

import xarray as xr

from episweep.analysis.ensembles.point_summary import SIZE_AND_PEAK
from episweep.analysis.ensembles.summary import GROWTH, Outbreaks, summaries_of, summary
from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import CURVE_OF, LIMITS
from episweep.analysis.indexing.selection import name_of
from episweep.analysis.interface.estimates import BOUNDS
from episweep.errors import EpisweepError, unknown
from episweep.kernels.interface.model import EVENTS, SHARE

_STANDARD = {
    "major",
    "ended",
    *SIZE_AND_PEAK,
    *(f"major_{name}" for name in SIZE_AND_PEAK),
    *GROWTH,
    *CURVE_OF,
}
_MOST_TELLING, _MOST_OWN = 6, 3


class Quantities:
    """Computes a cube's summary and its exponents when they are first needed.

    It may also be given the result of `summary`, `compare` or `exponents`.
    """

    def __init__(self, cube: xr.Dataset, window: Sequence[float] | None = None) -> None:
        self._cube, self._window = cube, window
        self._is_result = "replica" not in cube.dims and bool(estimated_in(cube))
        self._is_single = cube.sizes.get("replica") == 1 and not cube.attrs.get("deterministic")
        has_curves = any(curve in cube for curve in CURVE_OF.values())
        self._exponents = [
            n for n, curve in CURVE_OF.items() if curve in cube and n not in cube.data_vars
        ]
        self._limits = list(LIMITS) if has_curves else []

    @cached_property
    def summary(self) -> xr.Dataset:
        return summary(self._cube)

    @cached_property
    def exponents(self) -> xr.Dataset:
        return exponents(self._cube, self._window, local=False)

    @cached_property
    def has_law(self) -> xr.DataArray:
        """At each point, whether there is a slope or a limit to show."""
        if not self._exponents:
            return xr.DataArray(False)
        return self.exponents[[*self._exponents, *LIMITS]].notnull().to_dataarray().any("variable")

    def source(self, name: str) -> xr.Dataset:
        """The result that holds this quantity and its bounds."""
        if self._is_result:
            known, found = estimated_in(self._cube), self._cube
        elif name in (*self._exponents, *self._limits):
            return self.exponents
        elif self._is_single and name in summaries_of(self._cube):
            runs = self._cube[name].isel(replica=0, drop=True)
            bare = xr.Dataset({name + end: runs for end in BOUNDS})
            return bare.assign_attrs(name_of(self._cube), single=1)
        elif name in (known := [*self._exponents, *Outbreaks(self._cube).labels]):
            found = self.summary
        if name not in known and name in CURVE_OF and not self._is_result:
            raise EpisweepError(
                f"{name} needs the curve {CURVE_OF[name]}, which this cube lacks. "
                f"Choose another quantity: {', '.join(known)}."
            )
        if name not in known:
            raise unknown("quantity", name, known)
        return found

    def telling(self) -> list[str]:
        """The exponents where there is a power law, and the summary unless there always is."""
        if self._is_single and summaries_of(self._cube):
            return summaries_of(self._cube)[:2]
        laws = [name for name in self._exponents if self.exponents[name].notnull().any()]
        share = float(self.exponents[laws[0]].notnull().mean()) if laws else 0
        if share == 1:
            return laws
        found = self.summary
        laws, names = laws if share >= 0.5 else laws[:1], ["major"] * has_both_kinds(found)
        if has_no_end(found):
            names += ["growth_rate"]
        elif found.attrs["deterministic"] or "major_cut" not in found or not found["major"].any():
            names += SIZE_AND_PEAK
        else:
            names += SIZE_AND_PEAK[:2] if names else ("major_final_size", "major_peak")
            names += ["major_peak_time"]
        names += own_in(found)[:_MOST_OWN]
        names = [name for name in names if name in found.data_vars and found[name].notnull().any()]
        names = [name for name in names if _varies(found[name])] or names or estimated_in(found)[:2]
        if len(laws + names) > _MOST_TELLING:
            names = [name for name in names if not name.endswith("peak_time")]
        return (laws + names if share >= 0.5 else names + laws) if names else laws


def _varies(values: xr.DataArray) -> bool:
    return bool(values.max() - values.min() > 0.02 * abs(values).max())


def estimated_in(result: xr.Dataset) -> list[str]:
    """The quantities that have bounds."""
    return [str(n) for n in result.data_vars if all(f"{n}{end}" in result for end in BOUNDS)]


def own_in(result: xr.Dataset, with_flows: bool = False) -> list[str]:
    """The quantities that only this model has, unless they are zero throughout."""
    names = [name for name in estimated_in(result) if name not in _STANDARD]
    flows = [name for name in names if result[name].attrs.get("long_name", "").startswith(EVENTS)]
    names = names if with_flows else [name for name in names if name not in flows]
    return [name for name in names if not result[name].max() == 0 == result[name].min()]


def has_both_kinds(found: xr.Dataset) -> bool:
    """Whether a stochastic sweep has both major and minor outbreaks."""
    if "major_cut" not in found or found.attrs["deterministic"]:
        return False
    return bool(found["major"].min() < 1 and found["major"].max() > 0)


def has_no_end(found: xr.Dataset) -> bool:
    """Whether major outbreaks have no population to exhaust, so that t_max decides their size."""
    if not {"major_cut", "ended"} <= set(found) or found["final_size"].attrs.get("unit") == SHARE:
        return False
    return bool(found["major"].sum() > 0 and (1 - found["ended"]).sum() > found["major"].sum() / 2)
