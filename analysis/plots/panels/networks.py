"""A contact graph: its degrees, and where its nodes are drawn."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from scipy.special import gammaincinv

from episweep.analysis.plots.style import (
    PALETTE,
    add_legend,
    axes_or_new,
    caption,
    say_empty,
    tidy_ticks,
)
from episweep.errors import EpisweepError


def degrees(graph: Any, *, m: int | None = None, ax: Axes | None = None) -> Axes:
    """The degree distribution of a graph, or of an array of degrees, in logarithmic bins.

    With `m`, the Barabási–Albert law is drawn too.
    """
    every = np.asarray(None if isinstance(graph, Mapping) else getattr(graph, "degrees", graph))
    if not every.ndim or every.dtype.kind not in "iuf":
        raise EpisweepError("This figure needs an episweep.Graph, or an array of degrees.")
    ax, every = axes_or_new(ax), every.ravel()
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
    tidy_ticks(ax)
    caption(ax, f"{len(every):,} nodes, with 95% counting intervals")
    add_legend(ax)
    return ax


MOST_LINKED = 500  # nodes; beyond that, links would only blacken the picture
_ROUNDS = 80


def node_places(edges: np.ndarray, nodes: int) -> np.ndarray:
    """For a small graph: x and y within the unit disc, spread by distance along the links."""
    return _by_distance(edges.astype(np.int64).tobytes(), nodes)


def node_radii(edges: np.ndarray, nodes: int) -> np.ndarray:
    """In the units of `node_places`. A node's area grows with its degree."""
    weights = _degrees(edges, nodes) + 1
    return np.minimum(0.3 * np.sqrt(weights / weights.sum()), 0.08)


def node_pixels(edges: np.ndarray, nodes: int) -> np.ndarray:
    """For a large graph: a square that holds a disc of its nodes, hubs innermost, and -1 around."""
    reach = int(np.sqrt(nodes / np.pi)) + 2
    squares = np.arange(-reach, reach + 1) ** 2
    distances = np.add.outer(squares, squares)
    pixels = np.full(distances.shape, -1)
    inner = distances.argsort(axis=None, kind="stable")[:nodes]
    pixels.flat[inner] = np.argsort(-_degrees(edges, nodes), kind="stable")
    return pixels


def _degrees(edges: np.ndarray, nodes: int) -> np.ndarray:
    return np.bincount(edges.ravel(), minlength=nodes)


def _sunflower(count: int) -> np.ndarray:
    rank = np.arange(count) + 0.5
    angle = rank * np.pi * (3 - np.sqrt(5))
    return np.sqrt(rank / count)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


@lru_cache(maxsize=4)
def _by_distance(edges: bytes, nodes: int) -> np.ndarray:
    """Stress majorisation: distances on the page approach those along the links."""
    a, b = np.frombuffer(edges, np.int64).reshape(-1, 2).T
    links = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(nodes, nodes))
    wanted = csgraph.shortest_path(links, directed=False, unweighted=True)
    wanted[np.isinf(wanted)] = wanted[np.isfinite(wanted)].max() + 1
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    solver = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / nodes)
    places = _sunflower(nodes)
    for _ in range(_ROUNDS):
        pull = weights * wanted / np.maximum(cdist(places, places), 1e-9)
        places = solver @ (pull.sum(1)[:, None] * places - pull @ places)
    return places / (np.hypot(*places.T).max() or 1)
