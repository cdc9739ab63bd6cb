"""One replica at one time: a lattice, discs with their tails, dots or a network."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from episweep.analysis.plots.panels.networks import (
    MOST_LINKED,
    node_pixels,
    node_places,
    node_radii,
)
from episweep.analysis.plots.style import PALETTE, axes_or_new, plain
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
    """Draw one time of `episweep.replay`'s frames."""
    if "state" not in getattr(frame, "data_vars", ()) or frame["time"].size != 1:
        raise EpisweepError(
            "A snapshot shows one time of a replay, such as episweep.replay(cube).isel(time=0)."
        )
    frame = frame.squeeze("time") if "time" in frame.dims else frame
    ax = axes_or_new(ax)
    draw = _network if "edges" in frame else _agents if "position" in frame else _lattice
    draw(ax, frame)
    unit = frame["time"].attrs.get("unit", "")
    changes = plain(frame["changes"].item()) if "changes" in frame.coords else ""
    title = f"t = {frame['time'].item():g} {plain(unit)}"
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
    """Draw a Barabási–Albert graph as it was with its first `nodes`, the newest marked.

    Pictures with the same `among`, the most nodes that any of them shows, keep each node in place.
    """
    if not isinstance(graph, Graph):
        raise EpisweepError("This figure needs the graph that episweep.barabasi_albert gives.")
    among, most = among or nodes, min(graph.nodes, MOST_LINKED)
    if not 1 <= nodes <= among <= most:
        raise EpisweepError(
            f"nodes = {nodes} among {among} cannot be drawn: use 1 ≤ nodes ≤ among ≤ {most}."
        )
    ax, edges = axes_or_new(ax), graph.edges
    edges = edges[edges[:, 1] < among]
    places, edges = node_places(edges, among), edges[edges[:, 1] < nodes]
    colours = [PALETTE[0]] * (nodes - 1) + [PALETTE[1]]
    radii = node_radii(edges, nodes) * np.sqrt(nodes / among)
    _graph(ax, places[:nodes], edges, radii, to_rgba_array(colours))
    ax.add_collection(_links(places, edges[edges[:, 1] == nodes - 1], color=PALETTE[1], lw=1.5))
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
        _entry("newest node and its links", PALETTE[1]),
        _entry("earlier nodes", PALETTE[0]),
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


def _links(places: np.ndarray, edges: np.ndarray, **style: Any) -> LineCollection:
    many = len(edges) > _MOST_VECTORS
    return LineCollection(list(places[edges]), zorder=1, rasterized=many, **style)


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
