"""Draws any kind of figure of a result, and says which kinds suit it."""

from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.analysis.indexing.draws import has_draws, without_draws
from episweep.analysis.indexing.selection import (
    point_count,
    search_in,
    thinned,
    varied,
)
from episweep.analysis.overview import PointResults, across_points
from episweep.analysis.plots import labels
from episweep.analysis.plots.grids import Page
from episweep.analysis.plots.kinds import Choices, Kind
from episweep.analysis.plots.layout import finished
from episweep.analysis.plots.of_cases import FIT_KINDS, FORECAST_KINDS
from episweep.analysis.plots.of_cubes import CUBE_KINDS, is_a_what_if, results_of
from episweep.analysis.plots.panels import curves
from episweep.analysis.plots.panels.points import MOST_IN_LEGEND
from episweep.errors import EpisweepError, unknown

MOST_POINTS_SCANNED = 2500  # in an overview, since a scan reads the whole cube
_TELLING = 1000  # replicas, which show whether there is a power law to draw
_MOST_BYTES_SCANNED = 1e9


def draw(
    result: xr.Dataset | Fit, kind: str, choices: Choices | None = None, cube_kinds: Any = None
) -> Figure:
    """Of a cube, a fit or a forecast."""
    kinds: dict[str, Kind] = cube_kinds or CUBE_KINDS
    if isinstance(result, Fit) or is_forecast(result):
        kinds = FIT_KINDS if isinstance(result, Fit) else FORECAST_KINDS
    if kind not in kinds:
        raise unknown("kind of figure", kind, kinds)
    choices = choices or Choices()
    for field, value in vars(choices).items():
        if value and field not in (*kinds[kind].takes, *vars(Page()), "known"):
            option = "--quantity" if field == "quantities" else f"--{field}"
            others = " or ".join(name for name, each in kinds.items() if field in each.takes)
            cure = f"Leave it out, or give --kind {others}." if others else "It is for a cube."
            raise EpisweepError(f"{option} has no effect on a figure of the kind {kind}. {cure}")
    title = ". ".join(filter(None, [labels.title_of(result), labels.shortfall_of(result)]))
    return finished(kinds[kind].draw(result, choices), choices, title)


def is_forecast(result: xr.Dataset) -> bool:
    return result.attrs.get("kind") == "forecast"


def overview(result: xr.Dataset | Fit, known: PointResults | None = None) -> list[str]:
    """The kinds that suit this result and are quick to draw, the most telling first."""
    if isinstance(result, Fit):
        has = {"fit": result.curve, "drift": result.drift, "pairs": result.samples}
        return [kind for kind in FIT_KINDS if has.get(kind, True) is not None]
    if is_forecast(result):
        return ["fan"]
    kinds = _asked_for(result)
    if kinds and search_in(result):  # most of its points have few replicas, or none
        return kinds
    is_quick = point_count(result) <= MOST_POINTS_SCANNED and result.nbytes <= _MOST_BYTES_SCANNED
    if is_scanned := is_quick and point_count(without_draws(result)) > 1:
        kinds.append(_scan_or_map(result))
    if curves.curve_names(result):
        kinds.insert(0 if is_a_what_if(result) else len(kinds), "curves")
    if "final_size" in result and (result.sizes["replica"] > 1 or has_draws(result)):
        kinds.append("sizes")
    if has_draws(result):  # whose exponents are not pooled
        return kinds
    found = results_of(result, Choices(known=known))
    if known and is_scanned:
        with suppress(EpisweepError):  # the scan will say why
            found.telling()  # which it needs of all points, so a sample's come with them
    elif result.sizes.get("replica", 1) > _TELLING:
        found = results_of(result.isel(replica=slice(_TELLING)), Choices())
    found = found.sampled(partial(thinned, most=MOST_IN_LEGEND))
    if not found.has_law.any():
        return kinds
    return (
        [*kinds, "decay"]
        if found[Exponents]["decay_exponent"].count()
        else [*kinds, *Exponents.figures]
    )


def _asked_for(cube: xr.Dataset) -> list[str]:
    """The figures of what the sweep was run for, if that is one analysis."""
    return [figure for kind in across_points(cube) if kind.asked_by for figure in kind.figures]


def suitable_kind(result: xr.Dataset | Fit, choices: Choices) -> str:
    if isinstance(result, Fit) or is_forecast(result):
        return overview(result)[0]
    first = next(iter(choices.quantities), None)
    if first in result and "time" in result[first].dims:
        return "curves"
    asked = _asked_for(result)
    if asked == ["optimum"] and not (first or choices.window):  # a scan would mix its choices
        return asked[0]
    if asked and not (first or choices.x or choices.window):
        return asked[0]
    if not varied(without_draws(result)):
        if first in CURVE_OF or choices.window:
            return "growth"
        is_of_sizes = first in ("final_size", "major") or not curves.curve_names(result)
        return "sizes" if is_of_sizes else "curves"
    if choices.x:
        return "scan"
    if choices.window:
        return _scan_or_map(result)
    if is_a_what_if(result) and not first:
        return "curves"
    return "sensitivity" if Sensitivity.applies_to(result) else _scan_or_map(result)


def _scan_or_map(cube: xr.Dataset) -> str:
    sizes = [cube[name].size for name in varied(without_draws(cube))]
    return "map" if len(sizes) == 2 and min(sizes) > 4 else "scan"
