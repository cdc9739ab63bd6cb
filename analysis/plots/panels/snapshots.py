"""One replica at one time, and the graph that it runs on."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from scipy.special import gammaincinv

from episweep.analysis.plots import style
from episweep.errors import EpisweepError
from episweep.kernels.interface.graph import Graph
from episweep.kernels.interface.runs import STATES

# By state: the curves' hues, but far apart in lightness, since here they touch.
COLOURS = ("#A6D4F2", "#EE7716", "#00664A", "#000000")
HALO = "#F5CDB0"  # what an infectious agent contaminates

_INFECTIOUS, _DEAD = 1, 3
_RGBA = to_rgba_array(COLOURS)
_PIXELS = (_RGBA * 255).round().astype(np.uint8)
_KEY: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1.01, 1),
    "frameon": False,
    "fontsize": "small",
}
_MOST_VECTORS = 5000  # more marks are stored as an image in SVG and PDF


def snapshot(frame: xr.Dataset, *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """One replica at one time: a lattice, discs with their tails, dots or a network.

    Parameters
    ----------
    frame : xarray.Dataset
        One time of what `episweep.replay` gives.
    ax, legend : optional
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> frames = episweep.replay(episweep.simulate("grid", t_max=5, seed=1).isel(replica=0), [5])
    >>> episweep.plots.snapshot(frames.isel(time=0)).get_xlabel()
    'x (sites)'
    """
    if "state" not in getattr(frame, "data_vars", ()) or frame["time"].size != 1:
        raise EpisweepError(
            "A snapshot shows one time of a replay, such as episweep.replay(cube).isel(time=0)."
        )
    frame = frame.squeeze("time") if "time" in frame.dims else frame
    ax = style.axes_or_new(ax)
    draw = _network if "edges" in frame else _agents if "position" in frame else _lattice
    draw(ax, frame)
    unit = frame["time"].attrs.get("unit", "")
    changes = style.plain(frame["changes"].item()) if "changes" in frame.coords else ""
    title = f"t = {frame['time'].item():g} {style.plain(unit)}"
    ax.set_title(f"{title}: {changes}" if changes else title, fontsize="medium")
    if legend:
        ax.legend(handles=key_of(frame), **_KEY)
    return ax


def graph_growth(
    graph: Graph,
    nodes: int,
    *,
    among: int | None = None,
    ax: Axes | None = None,
    legend: bool = True,
) -> Axes:
    """A Barabási–Albert graph as it was with its first nodes, the newest marked.

    Parameters
    ----------
    graph : Graph
        From `episweep.barabasi_albert`.
    nodes : int
        How many to draw.
    among : int, optional
        The most nodes in a series of pictures. Those with the same value keep each node in place.
    ax, legend : optional
        As in `curves`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> episweep.plots.graph_growth(episweep.barabasi_albert(50, 1), 10).get_title()
    'nodes: 10, links: 9'
    """
    if not isinstance(graph, Graph):
        raise EpisweepError("This figure needs the graph that episweep.barabasi_albert gives.")
    among, most = among or nodes, min(graph.nodes, MOST_LINKED)
    if not 1 <= nodes <= among <= most:
        raise EpisweepError(
            f"nodes = {nodes} among {among} cannot be drawn: use 1 ≤ nodes ≤ among ≤ {most}."
        )
    ax, edges = style.axes_or_new(ax), graph.edges
    edges = edges[edges[:, 1] < among]
    places, edges = node_places(edges, among), edges[edges[:, 1] < nodes]
    colours = [style.PALETTE[0]] * (nodes - 1) + [style.PALETTE[1]]
    radii = node_radii(edges, nodes) * np.sqrt(nodes / among)
    _graph(ax, places[:nodes], edges, radii, to_rgba_array(colours))
    ax.add_collection(
        _links(places, edges[edges[:, 1] == nodes - 1], color=style.PALETTE[1], lw=1.5)
    )
    ax.set_title(f"nodes: {nodes}, links: {len(edges):,}", fontsize="medium")
    if legend:
        ax.legend(handles=growth_key(), **_KEY)
    return ax


def key_of(frames: xr.Dataset) -> list[Line2D]:
    """The entries of a legend."""
    entries = [
        _entry(meaning, colour, "x" if curve == "dead" else "o")
        for (curve, meaning), colour in zip(STATES.items(), COLOURS, strict=True)
        if curve in frames
    ]
    if frames.sizes.get("age"):
        entries.append(_entry("infectious tail", HALO))
    if "reach" in frames.attrs:
        entries.append(_entry("reach of infection", HALO))
    if "edges" in frames:
        linked = frames.sizes["node"] <= MOST_LINKED
        entries.append(
            _entry("area grows with degree" if linked else "a square a node,\nhubs innermost")
        )
    return entries


def growth_key() -> list[Line2D]:
    return [
        _entry("newest node and its links", style.PALETTE[1]),
        _entry("earlier nodes", style.PALETTE[0]),
        _entry("area grows with degree"),
    ]


def _entry(label: str, colour: str = "none", marker: str = "o") -> Line2D:
    return Line2D([], [], linestyle="", marker=marker, color=colour, label=label)


def _lattice(ax: Axes, frame: xr.Dataset) -> None:
    ax.imshow(_PIXELS[frame["state"].values], origin="lower")
    ax.locator_params(integer=True, nbins=4)
    _box(ax, "x (sites)", "y (sites)")


def _agents(ax: Axes, frame: xr.Dataset) -> None:
    state, position, side = frame["state"].values, frame["position"].values, frame.attrs["side"]
    radius = frame.attrs.get("diameter", side * min(0.018, 0.4 / np.sqrt(len(state)))) / 2
    if "tail" in frame:
        tails = frame["tail"].values.reshape(-1, 2)
        _discs(ax, tails[~np.isnan(tails[:, 0])], radius, HALO)
    if "reach" in frame.attrs:
        _discs(ax, position[state == _INFECTIOUS], frame.attrs["reach"], HALO)
    alive, few = state != _DEAD, len(state) <= _MOST_VECTORS
    x, y = position[~alive].T
    ax.scatter(x, y, 14 if few else 1, COLOURS[_DEAD], marker="x", lw=1, zorder=3)
    _discs(ax, position[alive], radius, _RGBA[state[alive]], outlined=few)
    ax.set(xlim=(0, side), ylim=(0, side), aspect="equal")
    ax.locator_params(nbins=4)
    _box(ax, "x (length)", "y (length)")


def _network(ax: Axes, frame: xr.Dataset) -> None:
    state, edges = frame["state"].values, frame["edges"].values
    if (nodes := len(state)) <= MOST_LINKED:
        _graph(ax, node_places(edges, nodes), edges, node_radii(edges, nodes), _RGBA[state])
        return
    pixels = node_pixels(edges, nodes)
    ax.imshow(np.where(pixels[..., None] < 0, np.uint8(255), _PIXELS[state[pixels]]))
    ax.set_axis_off()


def _graph(
    ax: Axes, places: np.ndarray, edges: np.ndarray, radii: np.ndarray, colours: np.ndarray
) -> None:
    ax.add_collection(_links(places, edges, color="0.7", lw=0.6 if len(edges) < 400 else 0.25))
    _discs(ax, places, radii, colours, outlined=True)
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    ax.set_axis_off()


def _links(places: np.ndarray, edges: np.ndarray, **look: Any) -> LineCollection:
    many = len(edges) > _MOST_VECTORS
    return LineCollection(list(places[edges]), zorder=1, rasterized=many, **look)


def _discs(ax: Axes, centres: np.ndarray, radii: Any, colours: Any, outlined: bool = False) -> None:
    """To the scale of the axes."""
    discs = EllipseCollection(
        2 * radii,
        2 * radii,
        0,
        units="xy",
        offsets=centres,
        offset_transform=ax.transData,
        facecolors=colours,
        edgecolors="0.25",
        linewidths=0.3 * outlined,
        zorder=2,
        rasterized=len(centres) > _MOST_VECTORS,
    )
    ax.add_collection(discs, autolim=False)


def _box(ax: Axes, x: str, y: str) -> None:
    ax.spines[:].set_visible(True)
    ax.set(xlabel=x, ylabel=y)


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
        color=style.PALETTE[0],
        label="this graph",
    )
    if m:
        k = np.geomspace(m, linked.max())
        ax.plot(
            k, 2 * m * (m + 1) / (k * (k + 1) * (k + 2)), "k--", lw=1, label="2m(m+1) / k(k+1)(k+2)"
        )
    ax.set(xscale="log", yscale="log")
    style.tidy_ticks(ax)
    style.caption(ax, f"{len(every):,} nodes, with 95% counting intervals")
    style.add_legend(ax)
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
