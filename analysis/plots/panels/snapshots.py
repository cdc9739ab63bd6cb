"""One replica at one time, and the graph that it runs on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from episweep.analysis.plots import labels, style
from episweep.analysis.plots.colours import (
    PALETTE,
)
from episweep.analysis.plots.panels import lattices
from episweep.analysis.plots.panels.nodes import MOST_LINKED, node_pixels, node_places, node_radii
from episweep.analysis.plots.panels.states import HALO, colours_of, commonest, labels_of, states_in
from episweep.analysis.plots.text import plain, wrapped
from episweep.errors import EpisweepError
from episweep.kernels.interface.graph import Graph

_MOST_VECTORS = 5000  # more marks are stored as an image in SVG and PDF
_MOST_KEYED = 14  # states in the legend beside one panel
_TITLE_WIDTH = 18  # in units of its size, above a still
_PIXELS = 900  # across a picture that is not drawn site by site


def snapshot(frame: xr.Dataset, *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """One replica at one time: a lattice, discs with their tails, dots or a network.

    Parameters
    ----------
    frame : xarray.Dataset
        One time of what `episweep.replay` gives. A chain may have several, and is then drawn as
        space against time.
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
    is_replay = "state" in getattr(frame, "data_vars", ())
    if not is_replay or not (frame["time"].size == 1 or is_chain(frame)):
        raise EpisweepError(
            "A snapshot shows one time of a replay, such as episweep.replay(cube).isel(time=0)."
        )
    frame = frame.squeeze("time") if frame.sizes.get("time") == 1 else frame
    ax = style.axes_or_new(ax)
    if "time" in frame.dims:
        history(ax, frame, frame["time"].values[-1])
    else:
        _drawing_of(frame)(ax, frame)
        _title(ax, frame)
    if legend:
        style.add_legend(ax, handles=key_of(frame, _MOST_KEYED))
    return ax


def is_chain(frames: xr.Dataset) -> bool:
    return "x" in frames["state"].dims and "y" not in frames["state"].dims


def history(ax: Axes, frames: xr.Dataset, until: float) -> None:
    """A chain against time, blank after `until`. Each row has the nearest frame."""
    times, length = frames["time"].values, frames.sizes["x"]
    rows = np.linspace(times[0], times[-1], _PIXELS // 2)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, rows)
    codes = frames["state"].values[:, :: math.ceil(length / _PIXELS)][nearest]
    pixels = _pixels_of(frames)[codes]
    pixels[rows > until] = 255
    extent = (-0.5, length - 0.5, times[0], times[-1])
    ax.imshow(pixels, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
    ax.locator_params("x", integer=True, nbins=4)
    _box(ax, "x (sites)", labels.axis_label("time", frames))
    _title(ax, frames.sel(time=until))


def _drawing_of(frame: xr.Dataset) -> Callable[[Axes, xr.Dataset], None]:
    if "node" in frame.dims:
        return _network
    if "agent" in frame.dims:
        return _agents
    if frame.attrs.get("lattice") in lattices.UNSQUARE:
        return _unsquare_lattice
    return _chain if is_chain(frame) else _lattice


def _title(ax: Axes, frame: xr.Dataset) -> None:
    unit = frame["time"].attrs.get("unit", "")
    changes = plain(frame["changes"].item()) if "changes" in frame.coords else ""
    title = f"t = {frame['time'].item():g} {plain(unit)}"
    if "z" in frame.dims:
        title += f", {lattices.central_slice(frame['state'].values)[1]}"
    ax.set_title(
        wrapped(f"{title}: {changes}" if changes else title, _TITLE_WIDTH), fontsize="medium"
    )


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
    colours = [PALETTE[0]] * (nodes - 1) + [PALETTE[1]]
    radii = node_radii(edges, nodes) * np.sqrt(nodes / among)
    _graph(ax, places[:nodes], edges, radii, to_rgba_array(colours))
    ax.add_collection(_links(places, edges[edges[:, 1] == nodes - 1], color=PALETTE[1], lw=1.5))
    ax.set_title(f"nodes: {nodes}, links: {len(edges):,}", fontsize="medium")
    if legend:
        style.add_legend(ax, handles=growth_key())
    return ax


def key_of(frames: xr.Dataset, most: int | None = None) -> list[Line2D]:
    """The entries of a legend. Of more than `most` states, it names the commonest."""
    states = states_in(frames)
    counted = [
        (curve, label, colour)
        for curve, label, colour in zip(states, labels_of(states), colours_of(states), strict=True)
        if curve in frames
    ]
    named = commonest([frames[curve].sum().item() for curve, *_ in counted], most or len(counted))
    is_crossed = "states" not in frames.attrs or "agent" in frames.dims
    entries = [
        _entry(plain(label), colour, "x" if curve == "dead" and is_crossed else "o")
        for curve, label, colour in (counted[place] for place in named)
    ]
    if len(named) < len(counted):
        entries.append(_entry(f"and {len(counted) - len(named)} rarer states"))
    if frames.sizes.get("age"):
        entries.append(_entry("infectious tail", HALO))
    if "reach" in frames.attrs:
        entries.append(_entry("reach of infection", HALO))
    if "node" in frames.dims:
        linked = frames.sizes["node"] <= MOST_LINKED
        entries.append(
            _entry("area grows with degree" if linked else "a square a node, hubs innermost")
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


def _rgba_of(frame: xr.Dataset) -> np.ndarray:
    """By code."""
    return to_rgba_array(colours_of(states_in(frame)))


def _pixels_of(frame: xr.Dataset) -> np.ndarray:
    return (_rgba_of(frame) * 255).round().astype(np.uint8)


def _scattered(frame: xr.Dataset, places: np.ndarray) -> np.ndarray:
    """The picture in which each pixel has the colour of a site or node, or is blank for -1."""
    colours = _pixels_of(frame)[frame["state"].values.ravel()[places]]
    return np.where(places[..., None] < 0, np.uint8(255), colours)


def _lattice(ax: Axes, frame: xr.Dataset) -> None:
    state = frame["state"].values
    state = lattices.central_slice(state)[0] if "z" in frame.dims else state
    ax.imshow(_pixels_of(frame)[state], origin="lower")
    ax.locator_params(integer=True, nbins=4)
    _box(ax, "x (sites)", "y (sites)")


def _unsquare_lattice(ax: Axes, frame: xr.Dataset) -> None:
    kind, L = frame.attrs["lattice"], frame.sizes["x"]
    pixels = _scattered(frame, lattices.site_pixels(kind, L, _PIXELS))
    ax.imshow(pixels, origin="lower", extent=lattices.extent_of(kind, L))
    ax.locator_params(integer=True, nbins=4)
    _box(ax, "x (spacings)", "y (spacings)")


def _chain(ax: Axes, frame: xr.Dataset) -> None:
    state = frame["state"].values
    pixels = _pixels_of(frame)[state[None, :: math.ceil(len(state) / _PIXELS)]]
    ax.imshow(pixels, extent=(-0.5, len(state) - 0.5, 0, len(state) / 8))
    ax.locator_params("x", integer=True, nbins=4)
    ax.set_yticks([])
    _box(ax, "x (sites)", "")


def _agents(ax: Axes, frame: xr.Dataset) -> None:
    state, position, side = frame["state"].values, frame["position"].values, frame.attrs["side"]
    states, colours = list(states_in(frame)), _rgba_of(frame)
    radius = frame.attrs.get("diameter", side * min(0.018, 0.4 / np.sqrt(len(state)))) / 2
    if "age" in frame.dims:
        tails = frame["tail"].values.reshape(-1, 2)
        _discs(ax, tails[~np.isnan(tails[:, 0])], radius, HALO)
    if "reach" in frame.attrs:
        infectious = frame.attrs["infectious"] if "states" in frame.attrs else states.index("I")
        _discs(ax, position[np.isin(state, infectious)], frame.attrs["reach"], HALO)
    alive, few = np.array(states)[state] != "dead", len(state) <= _MOST_VECTORS
    x, y = position[~alive].T
    ax.scatter(x, y, 14 if few else 1, "black", marker="x", lw=1, zorder=3)
    _discs(ax, position[alive], radius, colours[state[alive]], outlined=few)
    ax.set(xlim=(0, side), ylim=(0, side), aspect="equal")
    ax.locator_params(nbins=4)
    _box(ax, "x (length)", "y (length)")


def _network(ax: Axes, frame: xr.Dataset) -> None:
    state, edges = frame["state"].values, frame["edges"].values
    if (nodes := len(state)) <= MOST_LINKED:
        colours = _rgba_of(frame)[state]
        _graph(ax, node_places(edges, nodes), edges, node_radii(edges, nodes), colours)
        return
    ax.imshow(_scattered(frame, node_pixels(edges, nodes)))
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
