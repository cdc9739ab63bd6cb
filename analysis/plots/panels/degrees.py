"""How many links the nodes of a graph have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaincinv

from episweep.analysis.plots import style
from episweep.analysis.plots.colours import (
    PALETTE,
)
from episweep.analysis.plots.ticks import tidy_ticks
from episweep.errors import EpisweepError


def degrees(graph: Any, *, m: int | None = None, ax: Axes | None = None) -> Axes:
    """A degree distribution, in logarithmic bins.

    Parameters
    ----------
    graph : Graph or array of int
        A graph, or its degrees.
    m : int, optional
        Draws the Barabási–Albert law for so many links a node too.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.degrees(episweep.barabasi_albert(1000, 2), m=2).get_title("left")
    '1,000 nodes, with 95% counting intervals'
    """
    every = np.asarray(None if isinstance(graph, Mapping) else getattr(graph, "degrees", graph))
    if not every.ndim or every.dtype.kind not in "iuf":
        raise EpisweepError("This figure needs an episweep.Graph, or an array of degrees.")
    ax, every = style.axes_or_new(ax), every.ravel()
    ax.set(xlabel="degree, k", ylabel="share of nodes, P(k)")
    if not len(linked := every[every > 0]):
        style.say_empty(ax, "No node has a link.")
        return ax
    edges = np.unique(np.geomspace(linked.min(), linked.max() + 1, 24).round())
    counts, scale = np.histogram(linked, edges)[0], np.diff(edges) * len(every)
    centres, seen = np.sqrt(edges[:-1] * (edges[1:] - 1)), counts > 0
    low, high = gammaincinv([counts[seen], counts[seen] + 1], [[0.025], [0.975]]) / scale[seen]
    share = counts[seen] / scale[seen]
    ax.errorbar(
        centres[seen],
        share,
        [share - low, high - share],
        fmt="o",
        ms=4,
        lw=1,
        color=PALETTE[0],
        label="this graph",
    )
    if m:
        k = np.geomspace(m, linked.max())
        ax.plot(
            k, 2 * m * (m + 1) / (k * (k + 1) * (k + 2)), "k--", lw=1, label="2m(m+1) / k(k+1)(k+2)"
        )
    ax.set(xscale="log", yscale="log")
    tidy_ticks(ax)
    style.caption(ax, f"{len(every):,} nodes, with 95% counting intervals")
    style.add_legend(ax)
    return ax
