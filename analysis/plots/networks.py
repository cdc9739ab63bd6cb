"""The shape of a contact graph."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import gammaincinv

from episweep.analysis.plots.style import PALETTE, axes_or_new, caption, legend, say_empty


def degrees(graph: Any, *, m: int | None = None, ax: Axes | None = None) -> Axes:
    """The degree distribution of a graph, or of an array of degrees, in logarithmic bins.

    With `m`, the Barabási–Albert law is drawn too.
    """
    ax, every = axes_or_new(ax), np.asarray(getattr(graph, "degrees", graph)).ravel()
    ax.set(xlabel="degree, k", ylabel="share of nodes, P(k)")
    if not len(linked := every[every > 0]):
        say_empty(ax, "No node has a link.")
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
    caption(ax, f"{len(every):,} nodes, with 95% counting intervals")
    legend(ax)
    return ax
