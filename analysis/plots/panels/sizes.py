"""The distribution of final sizes."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.ensembles.curves import sizes_and_summary
from episweep.analysis.ensembles.point_summary import RUNNING
from episweep.analysis.plots.panels.points import UNFINISHED, Layer, Points, found_at
from episweep.analysis.plots.style import (
    STILL_RUNNING,
    axes_or_new,
    axis_label,
    caption,
    require_cube,
    say_empty,
    tidy_ticks,
)
from episweep.errors import EpisweepError
from episweep.kernels.interface.model import SHARE

_BINS = 40
_MOST_SHOWN = 5


def final_sizes(
    cube: xr.Dataset,
    *,
    major: float | None = None,
    ax: Axes | None = None,
    legend: bool = True,
    label: str | None = None,
) -> Axes:
    """How the replicas' final sizes are distributed, and where major outbreaks are cut off.

    `major` is as in `episweep.summary`. Sizes in people, not shares, get a logarithmic axis.
    """
    require_cube(cube, "replica")
    if "final_size" not in cube:
        raise EpisweepError("This model has no final_size, since it has no curve C.")
    ax = axes_or_new(ax)
    layer = Layer(ax, Points(cube, most=_MOST_SHOWN), "final size", label)
    drawn = found_at(layer.shown, sizes_and_summary, major)
    ax.set(xlabel=axis_label("final_size", cube), ylabel="share of replicas")
    if not drawn:
        say_empty(ax, UNFINISHED)
        return ax
    every = np.unique(np.concatenate([sizes for _, (sizes, _) in drawn]))
    is_log = cube["final_size"].attrs.get("unit") != SHARE and every[-1] > 100 * every[0] > 0
    edges = _log_edges(every) if is_log else _even_edges(every)
    if cube["final_size"].attrs.get("unit") == SHARE and every[-1] <= 1:
        edges = np.unique(edges.clip(0, 1))
    is_running = False
    for point, (sizes, found) in drawn:
        is_running |= RUNNING in found["note"].item()
        shares = np.histogram(sizes, edges)[0] / len(sizes)
        ax.stairs(shares, edges, color=point.colour, fill=True, alpha=0.15)
        layer.add(ax.stairs(shares, edges, color=point.colour, ls=layer.line, lw=1.3), point)
        if (cut := found["major_cut"].item()) < edges[-1]:
            ax.axvline(cut, color=point.colour if drawn[1:] else "k", ls=":", lw=1)
    ax.set_xscale("log" if is_log else "linear")
    tidy_ticks(ax)
    caption(
        ax,
        "Outbreaks beyond a dotted line are major" + (f". {STILL_RUNNING}" if is_running else ""),
    )
    layer.explain(legend)
    return ax


def _even_edges(distinct: np.ndarray) -> np.ndarray:
    """Each bin holds equally many whole people, or every other one would stand out."""
    low, high = min(distinct[0], 0), max(distinct[-1], 0)
    person = min(np.diff(distinct).min(initial=np.inf), (high - low) / _BINS) or 1
    if len(distinct) > _BINS / 4:
        person = np.diff(distinct).min()
    width = person * np.ceil((high - low) / _BINS / person or 1)
    return (high + min(person, width) / 2 - width * np.arange((high - low + person) // width + 2))[
        ::-1
    ]


def _log_edges(distinct: np.ndarray) -> np.ndarray:
    doublings = np.log2(distinct[-1] / distinct[0])
    step = np.ceil(doublings / _BINS)
    return distinct[0] * 0.999 * 2 ** (step * np.arange(doublings // step + 2))
