"""The distribution of final sizes at a few points."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from episweep.analysis.ensembles.curves import finite_sizes, sizes_and_summary
from episweep.analysis.ensembles.point_summary import RUNNING
from episweep.analysis.ensembles.summary import Summary
from episweep.analysis.overview import PointResults
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require_cube
from episweep.analysis.plots.panels import points
from episweep.analysis.plots.ticks import tidy_ticks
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

    Parameters
    ----------
    cube, ax, legend, label
        As in `curves`. Sizes in people, not shares, get a logarithmic axis.
    major : float, optional
        As in `episweep.summary`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> cube = episweep.simulate("branching", R0=[0.5, 2], replicas=100, seed=1)
    >>> episweep.plots.final_sizes(cube).get_xscale()
    'log'
    """
    return draw_sizes(cube, ax, major, legend, label)


def draw_sizes(
    cube: xr.Dataset,
    ax: Axes | None,
    major: float | None = None,
    legend: bool = True,
    label: str | None = None,
    known: PointResults | None = None,
) -> Axes:
    """If the summary is `known`, only the sizes are read."""
    require_cube(cube, "replica")
    if "final_size" not in cube:
        raise EpisweepError(
            "There are no sizes to draw: without a curve C, there is no final_size."
        )
    ax = style.axes_or_new(ax)
    layer = points.Layer(ax, points.Points(cube, _MOST_SHOWN, pools=True), "final size", label)
    if known and Summary in known.computed:
        read = points.found_at(layer.shown, finite_sizes)
        drawn = [(point, (sizes, known.at(Summary, point.place))) for point, sizes in read]
    else:
        drawn = points.found_at(layer.shown, sizes_and_summary, major)
    runs = "replicas" if not cube.attrs.get("deterministic") else "runs"
    ax.set(xlabel=labels.axis_label("final_size", cube), ylabel=f"share of {runs}")
    if not drawn:
        style.say_empty(ax, points.why_empty(cube))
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
        layer.add(ax.stairs(shares, edges, color=point.colour, ls=point.line, lw=1.3), point)
        if (cut := found["major_cut"].item()) < edges[-1]:
            ax.axvline(cut, color=point.colour if drawn[1:] else "k", ls=":", lw=1)
    ax.set_xscale("log" if is_log else "linear")
    tidy_ticks(ax)
    style.caption(
        ax,
        "Outbreaks beyond a dotted line are major"
        + (f". {style.STILL_RUNNING}" if is_running else ""),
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
