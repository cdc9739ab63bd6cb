"""Figures. Each function takes a result and an optional `ax`, and returns the axes drawn."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.indexing.groups import as_selected
from episweep.analysis.plots.labels import selection_of
from episweep.analysis.plots.layout import finish_axes
from episweep.analysis.plots.panels.curves import curves, root
from episweep.analysis.plots.panels.degrees import degrees
from episweep.analysis.plots.panels.fits import fitted, growth, history, importance, pairs
from episweep.analysis.plots.panels.forecasts import drift, fan
from episweep.analysis.plots.panels.optima import optimum
from episweep.analysis.plots.panels.scaling import collapse, decay, size_distribution
from episweep.analysis.plots.panels.scans import heat_map, scan, sensitivity
from episweep.analysis.plots.panels.sizes import final_sizes
from episweep.analysis.plots.panels.slopes import limit, local_slope, log_log
from episweep.analysis.plots.panels.snapshots import graph_growth, snapshot
from episweep.analysis.plots.panels.thresholds import phase_diagram, threshold
from episweep.analysis.plots.style import name_point

__all__ = [
    "collapse",
    "curves",
    "decay",
    "degrees",
    "drift",
    "fan",
    "final_sizes",
    "fitted",
    "graph_growth",
    "growth",
    "heat_map",
    "history",
    "importance",
    "limit",
    "local_slope",
    "log_log",
    "optimum",
    "pairs",
    "phase_diagram",
    "root",
    "scan",
    "sensitivity",
    "size_distribution",
    "snapshot",
    "threshold",
]

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _fitted_in(plot: Callable[_P, _R]) -> Callable[_P, _R]:
    """Its texts are wrapped to the size of the user's axes, and get the fonts that they need."""

    @wraps(plot)
    def drawn(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        axes: Any = plot(*arguments, **keywords)
        for ax in axes.flat if isinstance(axes, np.ndarray) else [axes]:
            finish_axes(ax)
        return axes

    return drawn


def _of_selection(plot: Callable[_P, Axes]) -> Callable[_P, Axes]:
    """Given `cube.sel(T=0.3, group="old")`, it draws that group, and says which point it is."""

    @wraps(plot)
    def drawn(*arguments: _P.args, **keywords: _P.kwargs) -> Axes:
        given = [as_selected(each) for each in arguments]
        named = {name: as_selected(value) for name, value in keywords.items()}
        ax = plot(*given, **named)
        [cube, *_] = (each for each in (*given, *named.values()) if isinstance(each, xr.Dataset))
        name_point(ax, selection_of(cube))
        return ax

    return _fitted_in(drawn)


collapse = _of_selection(collapse)
curves = _of_selection(curves)
decay = _of_selection(decay)
final_sizes = _of_selection(final_sizes)
heat_map = _of_selection(heat_map)
limit = _of_selection(limit)
local_slope = _of_selection(local_slope)
log_log = _of_selection(log_log)
optimum = _of_selection(optimum)
phase_diagram = _of_selection(phase_diagram)
root = _of_selection(root)
scan = _of_selection(scan)
size_distribution = _of_selection(size_distribution)
threshold = _of_selection(threshold)

degrees = _fitted_in(degrees)
drift = _fitted_in(drift)
fan = _fitted_in(fan)
fitted = _fitted_in(fitted)
graph_growth = _fitted_in(graph_growth)
growth = _fitted_in(growth)
history = _fitted_in(history)
importance = _fitted_in(importance)
pairs = _fitted_in(pairs)
sensitivity = _fitted_in(sensitivity)
snapshot = _fitted_in(snapshot)
