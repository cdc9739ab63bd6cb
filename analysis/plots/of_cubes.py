"""The whole figures of a cube, one for each kind."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.analysis.indexing.draws import without_draws
from episweep.analysis.indexing.selection import (
    definition_of,
    point_count,
    varied,
)
from episweep.analysis.optima import Optima
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import labels
from episweep.analysis.plots.grids import MOST_COLUMNS, Page, keyed, panel, panels
from episweep.analysis.plots.kinds import Choices, Kind
from episweep.analysis.plots.panels import (
    curves,
    optima,
    scaling,
    scans,
    sizes,
    slopes,
    thresholds,
)
from episweep.analysis.plots.panels.points import MOST_IN_LEGEND, Points
from episweep.analysis.plots.style import PANEL, Caption, add_legend, caption
from episweep.analysis.plots.text import value_texts
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.errors import EpisweepError

_MOST_FACETS = 5
_MOST_SCENARIOS, _MOST_OPTIMA = 8, 12


def is_a_what_if(cube: xr.Dataset) -> bool:
    """Whether it has changes, and so few points that their curves tell most."""
    has_changes = "changes" in cube.attrs and "I" in cube
    return has_changes and Points(cube, most=1, pools=True).total <= _MOST_SCENARIOS


def _window(cube: xr.Dataset, choices: Choices) -> Sequence[float] | None:
    return choices.window or definition_of(cube).get("window")


def results_of(cube: xr.Dataset, choices: Choices) -> PointResults:
    if choices.known and choices.known.cube is cube and not choices.window:
        return choices.known
    return PointResults(cube, _window(cube, choices))


def _curves(cube: xr.Dataset, choices: Choices) -> Figure:
    if not (names := list(choices.quantities) or curves.curve_names(cube)):
        raise EpisweepError("This cube has no curves. Draw a scan of one of its summaries.")
    is_one = point_count(without_draws(cube)) == 1
    if not choices.quantities and is_a_what_if(cube) and not is_one:
        names = [name for name in ("C", "I") if name in cube]
    is_together = choices.quantities or is_one
    groups = [names] if is_together else [[name] for name in names]
    figure, axes = panels(len(groups), choices)
    for ax, group in zip(axes, groups, strict=True):
        curves.curves(cube, group, ax=ax, legend=ax is keyed(axes))
    return figure


def _root(cube: xr.Dataset, choices: Choices) -> Figure:
    figure, [ax] = panels(1, choices)
    start, end = choices.window or (None, None)
    if choices.window and not 0 <= choices.window[0] < choices.window[1]:
        raise EpisweepError(f"--window {start:g} {end:g} must rise from 0 or later.")
    for name in choices.quantities or ["I"]:
        curves.root(cube, name, until=end, ax=ax)
    ax.set_xlim(start, None)
    return figure


def _growth(cube: xr.Dataset, choices: Choices) -> Figure:
    if not Exponents.applies_to(cube):
        raise EpisweepError(
            "The slopes mu and nu, their --window and the kind growth need a curve I or C, which "
            "this cube lacks. Draw its curves, or a scan of one of its summaries."
        )
    figure, [left, right] = panels(2, choices)
    known, window = results_of(cube, choices), _window(cube, choices)
    for name in choices.quantities or ["I" if "I" in cube else "C"]:
        found = slopes.Slopes(cube, CURVE_OF.get(name, name), window, known=known)
        found.draw_log_log(left, legend=False)
        found.draw_local_slope(right, legend=True)
    return figure


def _limits(cube: xr.Dataset, choices: Choices) -> Figure:
    of_exponent = CURVE_OF | {name: curve for curve, name in slopes.LIMIT_OF.items()}
    chosen = [of_exponent.get(name, name) for name in choices.quantities]
    names = chosen or [name for name in ("I", "C") if name in cube] or ["I"]
    figure, axes = panels(len(names), choices, columns=1)
    for name, ax in zip(names, axes, strict=True):
        slopes.limit(cube, name, ax=ax)
    return figure


def _threshold(cube: xr.Dataset, choices: Choices) -> Axes:
    results = results_of(cube, choices)
    if len(varied(cube)) > 1:
        found = Thresholds(cube, choices.x).compute() if choices.x else results[Thresholds]
        return thresholds.phase_diagram(found, ax=panel(choices))
    return thresholds.draw_threshold(cube, choices.x, panel(choices), results)


def _collapse(cube: xr.Dataset, choices: Choices) -> Figure:
    scan = scaling.only_scan(cube, choices.x, results_of(cube, choices))
    figure, [left, right] = panels(2, choices)
    scaling.draw_raw(scan, cube, left, legend=not scan.estimates)
    scaling.draw_collapse(scan, cube, right)
    return figure


def _distribution(cube: xr.Dataset, choices: Choices) -> Axes:
    known = results_of(cube, choices)
    try:
        return scaling.draw_distribution(cube, choices.x, panel(choices), known=known)
    except EpisweepError as error:
        if not choices.x:
            raise
        raise EpisweepError(
            f"--x {choices.x} asks for the sizes at its threshold. {error}"
        ) from None


def _optimum(cube: xr.Dataset, choices: Choices) -> Figure:
    found = Optima(cube)
    if len(found.cases) > _MOST_OPTIMA:
        raise EpisweepError(
            f"This figure shows at most {_MOST_OPTIMA} optima. Select values of "
            f"{' and '.join(found.axes)}."
        )
    views = optima.views_of(found, choices.x)
    columns = min(len(views), MOST_COLUMNS) if views[1:] else None
    figure, axes = panels(len(found.cases) * len(views), choices, columns)
    for ax, (case, names) in zip(axes, product(found.cases, views), strict=True):
        optima.draw_optimum(found, case, names, ax)
    add_legend(keyed(axes))
    return figure


def _sizes(cube: xr.Dataset, choices: Choices) -> Axes:
    if others := [name for name in choices.quantities if name not in ("final_size", "major")]:
        raise EpisweepError(
            f"A figure of the kind sizes cannot show --quantity {others[0]}. Leave it out, or give "
            "another --kind."
        )
    return sizes.draw_sizes(cube, panel(choices), known=results_of(cube, choices))


def _quantities(found: PointResults, choices: Choices) -> list[str]:
    """Those to scan or map. With a window, at least one of them depends on it."""
    names = list(choices.quantities) or found.telling()
    if not choices.window or any(map(found.has_window, names)):
        return names
    if choices.quantities or not (slopes := [name for name in CURVE_OF if found.has_window(name)]):
        raise EpisweepError(
            f"--window is for the slopes μ and ν, and has no effect on {names[0]}. Leave it out."
        )
    return slopes


def _scan(cube: xr.Dataset, choices: Choices) -> Figure:
    """A panel for each telling quantity. Those that were asked for share one where units allow."""
    found = results_of(cube, choices)
    names = _quantities(found, choices)
    groups: dict[Any, list[str]] = {}
    for name in names:
        unit = scans.source_of(found, name)[name].attrs.get(
            "unit", name in (*CURVE_OF, *LIMITS) or name
        )
        groups.setdefault(unit if choices.quantities else name, []).append(name)
    if (facets := _facets(without_draws(cube), choices.x)) and (
        len(groups) == 1 or not choices.quantities
    ):
        best = [n for n in names if (found.has_window(n) if choices.window else n == "final_size")]
        chosen = list(choices.quantities) or (best or names)[:1]
        return _faceted({name: scans.source_of(found, name) for name in chosen}, *facets, choices)
    figure, axes = panels(len(groups), choices)
    for ax, group in zip(axes, groups.values(), strict=True):
        for name in group:
            has_key = ax is keyed(axes) or any(each[1:] for each in groups.values())
            scans.scan(scans.source_of(found, name), name, x=choices.x, ax=ax, legend=has_key)
    return figure


def _facets(cube: xr.Dataset, x: str | None) -> tuple[str, list[str]] | None:
    """Where there are too many lines for one panel: x, and the axes that each panel has one of."""
    names = [name for name in varied(cube) if name in cube.dims]
    if len(names) < 3 or (x and x not in names):
        return None
    x = x or scans.longest(cube, names)
    others = sorted((name for name in names if name != x), key=lambda name: cube[name].size)
    if point_count(cube) <= MOST_IN_LEGEND * cube[x].size:
        return None
    split = others[1:] if cube[others[-1]].size <= _MOST_FACETS else others[:-1]
    fits = len(split) <= 2 and all(cube[name].size <= _MOST_FACETS for name in split)
    return (x, split) if fits else None


def _faceted(sources: dict[str, xr.Dataset], x: str, split: list[str], page: Page) -> Figure:
    first = next(iter(sources.values()))
    shape = [first.sizes[name] for name in split]
    count, texts = math.prod(shape), {n: value_texts(first[n].values.tolist()) for n in split}
    scale = 0.75 if count > 4 else 1
    figure, axes = panels(count, page, shape[-1], scale, sharex=True, sharey=True)
    notes = [labels.explanation(name, first) for name in split]
    for ax, index in zip(axes, np.ndindex(*shape), strict=True):
        for name, source in sources.items():
            part = source.isel(dict(zip(split, index, strict=True)))
            scans.scan(part, name, x=x, ax=ax, legend=ax is keyed(axes))
        own = Caption.of(ax)
        notes += own.notes.split(". ")
        own.point = ", ".join(labels.assignment(n, texts[n][part[n].item()], part) for n in split)
        caption(ax, "", own.heading if ax is axes[0] else "")
    Caption.of(axes[0]).notes = ". ".join(dict.fromkeys(filter(None, notes)))  # once for all
    Caption.of(axes[0]).span = columns = axes[0].get_gridspec().ncols
    for place, ax in enumerate(axes):
        is_lowest = place + columns >= count or columns == 1
        ax.tick_params(labelbottom=is_lowest)
        ax.set(xlabel=ax.get_xlabel() if is_lowest else "")
        ax.set(ylabel="" if place % columns else ax.get_ylabel())
    return figure


def _map(cube: xr.Dataset, choices: Choices) -> Figure:
    found = results_of(cube, choices)
    figure, axes = panels(len(names := _quantities(found, choices)), choices)
    if not choices.has_legend_below:  # each has a colour bar, and none a legend
        figure.set_figwidth((PANEL[0] + 1) * axes[0].get_gridspec().ncols)
    for ax, name in zip(axes, names, strict=True):
        scans.heat_map(scans.source_of(found, name), name, ax=ax)
    return figure


def _sensitivity(cube: xr.Dataset, choices: Choices) -> Axes:
    if choices.quantities[1:]:
        raise EpisweepError("This figure shows the indices of one quantity. Give --quantity once.")
    if not Sensitivity.applies_to(cube):
        raise EpisweepError("This cube is not from `episweep sensitivity`.")
    if choices.quantities:
        return scans.sensitivity(
            Sensitivity(cube, *choices.quantities).compute(), ax=panel(choices)
        )
    return scans.sensitivity(results_of(cube, choices)[Sensitivity], ax=panel(choices))


CUBE_KINDS = {
    "curves": Kind(_curves, ("quantities",)),
    "root": Kind(_root, ("quantities", "window")),
    "growth": Kind(_growth, ("quantities", "window")),
    "limits": Kind(_limits, ("quantities",)),
    "threshold": Kind(_threshold, ("x",)),
    "collapse": Kind(_collapse, ("x",)),
    "optimum": Kind(_optimum, ("x",)),
    "distribution": Kind(_distribution, ("x",)),
    "decay": Kind(lambda cube, choices: scaling.decay(cube, ax=panel(choices))),
    "sizes": Kind(_sizes, ("quantities",)),
    "scan": Kind(_scan, ("quantities", "x", "window")),
    "map": Kind(_map, ("quantities", "window")),
    "sensitivity": Kind(_sensitivity, ("quantities",)),
}
