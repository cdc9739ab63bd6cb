"""Figures. Each function takes a result and an optional `ax`, and returns the axes drawn."""

from episweep.analysis.plots.curves import curves, root
from episweep.analysis.plots.fits import fitted, history, importance, pairs
from episweep.analysis.plots.networks import degrees
from episweep.analysis.plots.scans import heat_map, scan, sensitivity
from episweep.analysis.plots.slopes import local_slope, log_log
from episweep.analysis.plots.snapshots import graph_growth, snapshot

__all__ = [
    "curves",
    "degrees",
    "fitted",
    "graph_growth",
    "heat_map",
    "history",
    "importance",
    "local_slope",
    "log_log",
    "pairs",
    "root",
    "scan",
    "sensitivity",
    "snapshot",
]
