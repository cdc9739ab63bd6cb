"""Figures. Each function takes a result and an optional `ax`, and returns the axes drawn."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from episweep.analysis.indexing.groups import as_selected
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


def _of_selected_groups(plot: Callable[_P, _R]) -> Callable[_P, _R]:
    """Given `cube.sel(group="old")`, it draws that group and not everybody."""

    @wraps(plot)
    def drawn(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        named = {name: as_selected(value) for name, value in keywords.items()}
        return plot(*map(as_selected, arguments), **named)

    return drawn


collapse = _of_selected_groups(collapse)
curves = _of_selected_groups(curves)
decay = _of_selected_groups(decay)
final_sizes = _of_selected_groups(final_sizes)
heat_map = _of_selected_groups(heat_map)
limit = _of_selected_groups(limit)
local_slope = _of_selected_groups(local_slope)
log_log = _of_selected_groups(log_log)
optimum = _of_selected_groups(optimum)
root = _of_selected_groups(root)
scan = _of_selected_groups(scan)
size_distribution = _of_selected_groups(size_distribution)
threshold = _of_selected_groups(threshold)
