"""Figures. Each function takes a result and an optional `ax`, and returns the axes drawn."""

from episweep.analysis.plots.panels.curves import curves, root
from episweep.analysis.plots.panels.fits import fan, fitted, growth, history, importance, pairs
from episweep.analysis.plots.panels.scans import final_sizes, heat_map, scan, sensitivity
from episweep.analysis.plots.panels.slopes import limit, local_slope, log_log
from episweep.analysis.plots.panels.snapshots import degrees, graph_growth, snapshot
from episweep.analysis.plots.panels.thresholds import phase_diagram, threshold

__all__ = [
    "curves",
    "degrees",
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
    "pairs",
    "phase_diagram",
    "root",
    "scan",
    "sensitivity",
    "snapshot",
    "threshold",
]
