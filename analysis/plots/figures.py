"""Each kind of figure of a cube or a fit, and which of them give an overview."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.ensembles.sobol import indices_of
from episweep.analysis.ensembles.summaries import quantities_of, summaries_of
from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import CURVE_OF
from episweep.analysis.indexing.chunks import axes_of
from episweep.analysis.indexing.selection import definition_of, varied
from episweep.analysis.plots.panels import (
    curves,
    fits,
    limits,
    scans,
    slopes,
    thresholds as threshold_panels,
)
from episweep.analysis.plots.panels.points import Points
from episweep.analysis.plots.style import PANEL, plain
from episweep.analysis.thresholds.cube import thresholds
from episweep.errors import EpisweepError, unknown

_KEY_WIDTH = 1.9  # inches for a legend
_MOST_POINTS_SCANNED = 2500  # in an overview, since a scan reads the whole cube
_MOST_BYTES_SCANNED = 1e9


@dataclass(frozen=True)
class Choices:
    quantity: str | None = None
    """A curve, an exponent or a summary, as the kind needs."""
    x: str | None = None
    window: Sequence[float] | None = None
    graph: str | None = None
    """The user's own graph and model, which a cube does not hold."""
    model: str | None = None


def panels(count: int) -> tuple[Figure, list[Any]]:
    """A row of axes, with room for a legend after the last."""
    figure = Figure(
        (PANEL[0] * (1 + 0.8 * (count - 1)) + _KEY_WIDTH, PANEL[1]), layout="constrained"
    )
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def draw(
    result: xr.Dataset | Fit, kind: str, choices: Choices | None = None, cube_kinds: Any = None
) -> Figure:
    kinds: dict[str, Any] = _FIT_KINDS if isinstance(result, Fit) else cube_kinds or CUBE_KINDS
    if kind not in kinds:
        raise unknown("kind of figure", kind, kinds)
    figure = kinds[kind](result, choices or Choices())
    for ax in figure.axes:  # a wide legend widens the figure instead of squeezing its axes
        if legend := ax.get_legend():
            excess = legend.get_window_extent().width / figure.dpi - _KEY_WIDTH
            figure.set_figwidth(figure.get_figwidth() + max(excess, 0))
    if name := result.attrs.get("name"):
        figure.suptitle(plain(name, 60), x=0.01, ha="left", fontsize="medium", fontweight="bold")
    return figure


def overview(result: xr.Dataset | Fit) -> list[str]:
    """The kinds that suit this result and are quick to draw, the most telling first."""
    if isinstance(result, Fit):
        has = {"fit": result.curve, "pairs": result.samples}
        return [kind for kind in _FIT_KINDS if has.get(kind, True) is not None]
    if "threshold" in definition_of(result):  # most of its points have few replicas, or none
        return ["threshold"]
    kinds = ["sensitivity"] if "sensitivity" in definition_of(result) else []
    points = math.prod(result.sizes[axis] for axis in axes_of(result))
    if 1 < points <= _MOST_POINTS_SCANNED and result.nbytes <= _MOST_BYTES_SCANNED:
        kinds.append(_scan_or_map(result))
    return (
        kinds
        + ["curves"] * bool(curves.curve_names(result))
        + ["growth"] * ("I" in result or "C" in result)
    )


def suitable_kind(result: xr.Dataset | Fit, choices: Choices) -> str:
    if isinstance(result, Fit):
        return overview(result)[0]
    if choices.quantity in result and "time" in result[choices.quantity].dims:
        return "curves"
    if "threshold" in definition_of(result) and not (choices.quantity or choices.x):
        return "threshold"
    if not varied(result):
        return "growth" if choices.quantity in CURVE_OF or choices.window else "curves"
    if choices.x:
        return "scan"
    return "sensitivity" if "sensitivity" in definition_of(result) else _scan_or_map(result)


def _scan_or_map(cube: xr.Dataset) -> str:
    sizes = [cube[name].size for name in varied(cube)]
    return "map" if len(sizes) == 2 and min(sizes) > 4 else "scan"


def _window(cube: xr.Dataset, choices: Choices) -> Sequence[float] | None:
    return choices.window or definition_of(cube).get("window")


def _curves(cube: xr.Dataset, choices: Choices) -> Figure:
    if not (names := [choices.quantity] if choices.quantity else curves.curve_names(cube)):
        raise EpisweepError("This model has no curves. Draw a scan of one of its summaries.")
    groups = [[name] for name in names] if Points(cube).total > 1 else [names]
    figure, axes = panels(len(groups))
    for ax, group in zip(axes, groups, strict=True):
        curves.curves(cube, group, ax=ax, legend=ax is axes[-1])
    return figure


def _root(cube: xr.Dataset, choices: Choices) -> Figure:
    figure, [ax] = panels(1)
    curves.root(
        cube, choices.quantity or "I", until=choices.window[1] if choices.window else None, ax=ax
    )
    return figure


def _growth(cube: xr.Dataset, choices: Choices) -> Figure:
    figure, [left, right] = panels(2)
    name = choices.quantity or ("I" if "I" in cube else "C")
    name = CURVE_OF.get(name, name)
    found = slopes.Slopes(cube, name, _window(cube, choices))
    found.draw_log_log(left, legend=False)
    found.draw_local_slope(right, legend=True)
    return figure


def _limits(cube: xr.Dataset, choices: Choices) -> Figure:
    of_exponent = CURVE_OF | {name: curve for curve, name in limits.LIMIT_OF.items()}
    chosen = choices.quantity and [of_exponent.get(choices.quantity, choices.quantity)]
    names = chosen or [name for name in ("I", "C") if name in cube] or ["I"]
    figure = Figure((PANEL[0] + _KEY_WIDTH, PANEL[1] * len(names)), layout="constrained")
    for name, [ax] in zip(names, figure.subplots(len(names), squeeze=False), strict=True):
        limits.limit(cube, name, ax=ax)
    return figure


def _threshold(cube: xr.Dataset, choices: Choices) -> Figure:
    figure, [ax] = panels(1)
    if len(varied(cube)) > 1:
        threshold_panels.phase_diagram(thresholds(cube, choices.x), ax=ax)
    else:
        threshold_panels.threshold(cube, choices.x, ax=ax)
    return figure


def _across_points(
    plot: Callable[..., Any], cube: xr.Dataset, choices: Choices, **options: Any
) -> Figure:
    window = _window(cube, choices)
    cube, quantities = (
        (cube, [choices.quantity]) if choices.quantity else _default_quantities(cube, window)
    )
    figure, axes = panels(len(quantities))
    for ax, quantity in zip(axes, quantities, strict=True):
        key = {"legend": ax is axes[-1]} if plot is scans.scan else {}
        plot(cube, quantity, window=window, ax=ax, **options, **key)
    return figure


def _default_quantities(
    cube: xr.Dataset, window: Sequence[float] | None
) -> tuple[xr.Dataset, list[str]]:
    """The exponents where most points have them, and otherwise the first summaries."""
    names = [name for name in quantities_of(cube) if name in CURVE_OF and name not in cube]
    summaries = summaries_of(cube)[:2]
    if not names:
        return cube, summaries
    points = Points(cube)
    if summaries and len(points.shown) < points.total:  # a sample may spare reading them all
        sample = [exponents(point.cube, window)[names[0]].item() for point in points.shown]
        if not _mostly_finite(sample):
            return cube, summaries
    fit = exponents(cube, window, local=False)
    return (fit, names) if not summaries or _mostly_finite(fit[names[0]]) else (cube, summaries)


def _mostly_finite(values: Any) -> bool:
    return bool(np.isfinite(values).mean() > 2 / 3)


def _single(plot: Callable[..., Any], table: xr.Dataset | None, lacking: str = "") -> Figure:
    if table is None:
        raise EpisweepError(lacking)
    figure, [ax] = panels(1)
    plot(table, ax=ax)
    return figure


def _sensitivity(cube: xr.Dataset, choices: Choices) -> Figure:
    indices = indices_of(cube, choices.quantity) if "sensitivity" in definition_of(cube) else None
    return _single(scans.sensitivity, indices, "This cube is not from `episweep sensitivity`.")


def _pairs(fit: Fit, _: Choices) -> Figure:
    if fit.samples is None:
        raise EpisweepError("This fit has no samples: its intervals come from its profile.")
    figure = Figure((fits.pairs_size(fit.samples),) * 2, layout="constrained")
    fits.pairs(fit.samples, figure=figure)
    return figure


CUBE_KINDS: dict[str, Callable[[xr.Dataset, Choices], Figure]] = {
    "curves": _curves,
    "root": _root,
    "growth": _growth,
    "limits": _limits,
    "threshold": _threshold,
    "scan": lambda cube, choices: _across_points(scans.scan, cube, choices, x=choices.x),
    "map": lambda cube, choices: _across_points(scans.heat_map, cube, choices),
    "sensitivity": _sensitivity,
}
_FIT_KINDS: dict[str, Callable[[Fit, Choices], Figure]] = {
    "fit": lambda fit, _: _single(fits.fitted, fit.curve, "A fit to exponents has no curve."),
    "history": lambda fit, _: _single(fits.history, fit.trials),
    "importance": lambda fit, _: _single(fits.importance, fit.trials),
    "pairs": _pairs,
}
