"""Each kind of figure of a cube or a fit, and which of them give an overview."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.limits import LIMITS
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.analysis.indexing.draws import has_draws, without_draws
from episweep.analysis.indexing.selection import (
    definition_of,
    point_count,
    search_in,
    thinned,
    varied,
)
from episweep.analysis.optima import Optima
from episweep.analysis.overview import PointResults, across_points
from episweep.analysis.plots.grids import KEY_WIDTH, MOST_COLUMNS, keyed, panel, panels
from episweep.analysis.plots.of_cases import drift_figure, fitted_figure, pairs_figure
from episweep.analysis.plots.panels import (
    curves,
    fits,
    optima,
    scaling,
    scans,
    sizes,
    slopes,
    thresholds,
)
from episweep.analysis.plots.panels.points import MOST_IN_LEGEND, Points
from episweep.analysis.plots.style import (
    PANEL,
    add_legend,
    assignments,
    caption,
    title_of,
)
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.errors import EpisweepError, unknown

_MOST_FACETS = 5
_MOST_SCENARIOS, _MOST_OPTIMA = 8, 12
MOST_POINTS_SCANNED = 2500  # in an overview, since a scan reads the whole cube
_TELLING = 1000  # replicas, which show whether there is a power law to draw
_MOST_BYTES_SCANNED = 1e9


@dataclass(frozen=True)
class Choices:
    quantities: Sequence[str] = ()
    """Curves, exponents or summaries, as the kind needs."""
    x: str | None = None
    window: Sequence[float] | None = None
    graph: str | None = None
    """The user's own graph and model, which a cube does not hold."""
    model: str | None = None
    known: PointResults | None = None
    """The estimates of this very cube, which the figures and tables of an overview share."""


@dataclass(frozen=True)
class Kind:
    draw: Callable[[Any, Choices], Figure | Axes]
    takes: Sequence[str] = ()
    """The choices that it honours. Any other is refused."""


def draw(
    result: xr.Dataset | Fit, kind: str, choices: Choices | None = None, cube_kinds: Any = None
) -> Figure:
    kinds: dict[str, Kind] = FIT_KINDS if isinstance(result, Fit) else cube_kinds or CUBE_KINDS
    if kind not in kinds:
        raise unknown("kind of figure", kind, kinds)
    choices = choices or Choices()
    for field, value in vars(choices).items():
        if value and field not in (*kinds[kind].takes, "known"):
            option = "--quantity" if field == "quantities" else f"--{field}"
            others = " or ".join(name for name, each in kinds.items() if field in each.takes)
            cure = f"Leave it out, or give --kind {others}." if others else "It is for a cube."
            raise EpisweepError(f"{option} has no effect on a figure of the kind {kind}. {cure}")
    figure: Any = kinds[kind].draw(result, choices).figure
    for ax in figure.axes:  # a wide legend widens the figure instead of squeezing its axes
        if legend := ax.get_legend():
            excess = legend.get_window_extent().width / figure.dpi - KEY_WIDTH
            figure.set_figwidth(figure.get_figwidth() + max(excess, 0))
    if title := title_of(result, longest=60):
        figure.suptitle(title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
    return figure


def overview(result: xr.Dataset | Fit, known: PointResults | None = None) -> list[str]:
    """The kinds that suit this result and are quick to draw, the most telling first."""
    if isinstance(result, Fit):
        has = {"fit": result.curve, "drift": result.drift, "pairs": result.samples}
        return [kind for kind in FIT_KINDS if has.get(kind, True) is not None]
    kinds = _asked_for(result)
    if kinds and search_in(result):  # most of its points have few replicas, or none
        return kinds
    is_quick = point_count(result) <= MOST_POINTS_SCANNED and result.nbytes <= _MOST_BYTES_SCANNED
    if is_scanned := is_quick and point_count(without_draws(result)) > 1:
        kinds.append(_scan_or_map(result))
    if curves.curve_names(result):
        kinds.insert(0 if _is_a_what_if(result) else len(kinds), "curves")
    if "final_size" in result and (result.sizes["replica"] > 1 or has_draws(result)):
        kinds.append("sizes")
    if has_draws(result):  # whose exponents are not pooled
        return kinds
    found = _results(result, Choices(known=known))
    if known and is_scanned:
        with suppress(EpisweepError):  # the scan will say why
            found.telling()  # which it needs of all points, so a sample's come with them
    elif result.sizes.get("replica", 1) > _TELLING:
        found = _results(result.isel(replica=slice(_TELLING)), Choices())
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
    if isinstance(result, Fit):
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
    if _is_a_what_if(result) and not first:
        return "curves"
    return "sensitivity" if Sensitivity.applies_to(result) else _scan_or_map(result)


def _is_a_what_if(cube: xr.Dataset) -> bool:
    """Whether it has changes, and so few points that their curves tell most."""
    has_changes = "changes" in cube.attrs and "I" in cube
    return has_changes and Points(cube, most=1, pools=True).total <= _MOST_SCENARIOS


def _scan_or_map(cube: xr.Dataset) -> str:
    sizes = [cube[name].size for name in varied(without_draws(cube))]
    return "map" if len(sizes) == 2 and min(sizes) > 4 else "scan"


def _window(cube: xr.Dataset, choices: Choices) -> Sequence[float] | None:
    return choices.window or definition_of(cube).get("window")


def _results(cube: xr.Dataset, choices: Choices) -> PointResults:
    if choices.known and choices.known.cube is cube and not choices.window:
        return choices.known
    return PointResults(cube, _window(cube, choices))


def _curves(cube: xr.Dataset, choices: Choices) -> Figure:
    if not (names := list(choices.quantities) or curves.curve_names(cube)):
        raise EpisweepError("This cube has no curves. Draw a scan of one of its summaries.")
    is_one = point_count(without_draws(cube)) == 1
    if not choices.quantities and _is_a_what_if(cube) and not is_one:
        names = [name for name in ("C", "I") if name in cube]
    is_together = choices.quantities or is_one
    groups = [names] if is_together else [[name] for name in names]
    figure, axes = panels(len(groups))
    for ax, group in zip(axes, groups, strict=True):
        curves.curves(cube, group, ax=ax, legend=ax is keyed(axes))
    return figure


def _root(cube: xr.Dataset, choices: Choices) -> Figure:
    figure, [ax] = panels(1)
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
    figure, [left, right] = panels(2)
    known, window = _results(cube, choices), _window(cube, choices)
    for name in choices.quantities or ["I" if "I" in cube else "C"]:
        found = slopes.Slopes(cube, CURVE_OF.get(name, name), window, known=known)
        found.draw_log_log(left, legend=False)
        found.draw_local_slope(right, legend=True)
    return figure


def _limits(cube: xr.Dataset, choices: Choices) -> Figure:
    of_exponent = CURVE_OF | {name: curve for curve, name in slopes.LIMIT_OF.items()}
    chosen = [of_exponent.get(name, name) for name in choices.quantities]
    names = chosen or [name for name in ("I", "C") if name in cube] or ["I"]
    figure, axes = panels(len(names), columns=1)
    for name, ax in zip(names, axes, strict=True):
        slopes.limit(cube, name, ax=ax)
    return figure


def _threshold(cube: xr.Dataset, choices: Choices) -> Axes:
    results = _results(cube, choices)
    if len(varied(cube)) > 1:
        found = Thresholds(cube, choices.x).compute() if choices.x else results[Thresholds]
        return thresholds.phase_diagram(found, ax=panel())
    return thresholds.draw_threshold(cube, choices.x, panel(), results)


def _collapse(cube: xr.Dataset, choices: Choices) -> Figure:
    scan = scaling.only_scan(cube, choices.x, _results(cube, choices))
    figure, [left, right] = panels(2)
    scaling.draw_raw(scan, left, legend=not scan.estimates)
    scaling.draw_collapse(scan, right)
    return figure


def _distribution(cube: xr.Dataset, choices: Choices) -> Axes:
    return scaling.draw_distribution(cube, choices.x, panel(), known=_results(cube, choices))


def _optimum(cube: xr.Dataset, choices: Choices) -> Figure:
    found = Optima(cube)
    if len(found.cases) > _MOST_OPTIMA:
        raise EpisweepError(
            f"This figure shows at most {_MOST_OPTIMA} optima. Select values of "
            f"{' and '.join(found.axes)}."
        )
    views = optima.views_of(found, choices.x)
    columns = min(len(views), MOST_COLUMNS) if views[1:] else None
    figure, axes = panels(len(found.cases) * len(views), columns)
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
    return sizes.draw_sizes(cube, panel(), known=_results(cube, choices))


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
    found = _results(cube, choices)
    names = _quantities(found, choices)
    groups: dict[Any, list[str]] = {}
    for name in names:
        unit = found.source(name)[name].attrs.get("unit", name in (*CURVE_OF, *LIMITS) or name)
        groups.setdefault(unit if choices.quantities else name, []).append(name)
    if (facets := _facets(without_draws(cube), choices.x)) and (
        len(groups) == 1 or not choices.quantities
    ):
        best = [n for n in names if (found.has_window(n) if choices.window else n == "final_size")]
        chosen = list(choices.quantities) or (best or names)[:1]
        return _faceted({name: found.source(name) for name in chosen}, *facets)
    figure, axes = panels(len(groups))
    for ax, group in zip(axes, groups.values(), strict=True):
        for name in group:
            has_key = ax is keyed(axes) or any(each[1:] for each in groups.values())
            scans.scan(found.source(name), name, x=choices.x, ax=ax, legend=has_key)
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


def _faceted(sources: dict[str, xr.Dataset], x: str, split: list[str]) -> Figure:
    shape = [next(iter(sources.values())).sizes[name] for name in split]
    figure, axes = panels(math.prod(shape), shape[-1], sharex=True, sharey=True)
    figure.set_size_inches(figure.get_size_inches() * (0.75 if len(axes) > 4 else 1))
    for ax, index in zip(axes, np.ndindex(*shape), strict=True):
        for name, source in sources.items():
            part = source.isel(dict(zip(split, index, strict=True)))
            scans.scan(part, name, x=x, ax=ax, legend=ax is keyed(axes))
        caption(ax, assignments({name: part[name].item() for name in split}))
        figure.supylabel(ax.get_ylabel() + ", with 95% intervals", fontsize="medium")
        ax.set_ylabel("")
        ax.label_outer()
    return figure


def _map(cube: xr.Dataset, choices: Choices) -> Figure:
    found = _results(cube, choices)
    figure, axes = panels(len(names := _quantities(found, choices)))
    figure.set_figwidth((PANEL[0] + 1) * axes[0].get_gridspec().ncols)  # each has a colour bar
    for ax, name in zip(axes, names, strict=True):
        scans.heat_map(found.source(name), name, ax=ax)
    return figure


def _sensitivity(cube: xr.Dataset, choices: Choices) -> Axes:
    if choices.quantities[1:]:
        raise EpisweepError("This figure shows the indices of one quantity. Give --quantity once.")
    if not Sensitivity.applies_to(cube):
        raise EpisweepError("This cube is not from `episweep sensitivity`.")
    if choices.quantities:
        return scans.sensitivity(Sensitivity(cube, *choices.quantities).compute(), ax=panel())
    return scans.sensitivity(_results(cube, choices)[Sensitivity], ax=panel())


CUBE_KINDS = {
    "curves": Kind(_curves, ("quantities",)),
    "root": Kind(_root, ("quantities", "window")),
    "growth": Kind(_growth, ("quantities", "window")),
    "limits": Kind(_limits, ("quantities",)),
    "threshold": Kind(_threshold, ("x",)),
    "collapse": Kind(_collapse, ("x",)),
    "optimum": Kind(_optimum, ("x",)),
    "distribution": Kind(_distribution, ("x",)),
    "decay": Kind(lambda cube, _: scaling.decay(cube, ax=panel())),
    "sizes": Kind(_sizes, ("quantities",)),
    "scan": Kind(_scan, ("quantities", "x", "window")),
    "map": Kind(_map, ("quantities", "window")),
    "sensitivity": Kind(_sensitivity, ("quantities",)),
}
FIT_KINDS = {
    "fit": Kind(lambda fit, _: fitted_figure(fit)),
    "drift": Kind(lambda fit, _: drift_figure(fit)),
    "history": Kind(lambda fit, _: fits.history(fit, ax=panel())),
    "importance": Kind(lambda fit, _: fits.importance(fit, ax=panel())),
    "pairs": Kind(lambda fit, _: pairs_figure(fit)),
}
