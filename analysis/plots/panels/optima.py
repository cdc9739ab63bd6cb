"""The choices that a search for an optimum tried, with the winner and its range."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from episweep.analysis.indexing.selection import definition_of
from episweep.analysis.interface.tables import Row
from episweep.analysis.optima import BEST, BREAKS, NO_VALUE, TIED, WORSE, Optima
from episweep.analysis.plots import labels, style
from episweep.analysis.plots.checks import require_cube
from episweep.analysis.plots.colours import (
    PALETTE,
    SCALE,
)
from episweep.analysis.plots.text import plain, value_texts
from episweep.analysis.plots.ticks import name_ticks, plain_numbers, tidy_ticks
from episweep.errors import EpisweepError, unknown

_RED = PALETTE[1]
_MARKS: dict[str, dict[str, Any]] = {
    WORSE: {"marker": "o", "s": 18, "label": WORSE},
    TIED: {"marker": "o", "s": 30, "edgecolors": _RED, "label": "not told from the best"},
    BREAKS: {"marker": "x", "s": 18, "label": BREAKS},
    NO_VALUE: {"marker": "+", "s": 18, "label": NO_VALUE},
    BEST: {"marker": "*", "s": 190, "edgecolors": "white", "label": BEST},
}
_COLOURS = {WORSE: PALETTE[0], TIED: "white", BEST: _RED}
# Its edge keeps a range of one value visible.
_RANGE: dict[str, Any] = {"color": "#FBE3D3", "linewidth": 9, "label": "its range", "zorder": 0}


def optimum(cube: xr.Dataset, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The objective at each choice that was tried, with the best one and its range.

    Parameters
    ----------
    cube : xarray.Dataset
        The cube of a search with an [optimum] table, at one point of its other axes.
    parameter : str, optional
        The searched parameter along x. By default two searched numbers give a map.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sweep = {"name": "slow", "model": "sir-ode", "optimum": {"minimise": "peak", "trials": 10}}
    >>> sweep["parameters"] = {"beta": {"low": 0.2, "high": 0.4}}
    >>> episweep.plots.optimum(episweep.run(sweep, tracking=False)).get_ylabel()
    'peak (share of the population)'
    """
    require_cube(cube)
    optima, ax = Optima(cube), style.axes_or_new(ax)
    if len(optima.cases) != 1:
        raise EpisweepError(
            f"This figure shows one optimum. Select a value of {' and '.join(optima.axes)}."
        )
    draw_optimum(optima, optima.cases[0], views_of(optima, parameter)[0], ax)
    style.add_legend(ax)
    return ax


def views_of(optima: Optima, parameter: str | None) -> list[list[str]]:
    """The parameters of each panel: two for a map, or else one."""
    if parameter is not None and parameter not in optima.searched:
        raise unknown("searched parameter", parameter, optima.searched)
    if parameter is None and len(optima.searched) == len(optima.ordered) == 2:
        return [optima.searched]
    return [[name] for name in optima.searched if parameter in (None, name)]


def draw_optimum(optima: Optima, case: tuple[int, ...], names: list[str], ax: Axes) -> None:
    cube, objective = optima.cube, _objective_label(optima)
    where = {axis: cube[axis][k].item() for axis, k in zip(optima.axes, case, strict=True)}
    if not (rows := optima.tried(case)):
        return style.say_empty(ax, f"The latest search left out {labels.assignments(where, cube)}")
    first, is_map = rows[0], len(names) == 2
    values = np.array([row["objective"] for row in rows])
    x = _positions(optima, rows, names[0], ax)
    y = np.array([row["point"][names[1]] for row in rows]) if is_map else values
    for verdict, marks in _MARKS.items():
        if not (own := np.array([row["verdict"] == verdict for row in rows])).any():
            continue
        colours: dict[str, Any] = {"color": _COLOURS.get(verdict, "0.6")}
        if is_map and verdict in (WORSE, TIED):
            colours = {"c": values[own], "cmap": SCALE}
            colours |= {"vmin": np.nanmin(values), "vmax": np.nanmax(values)}
        drawn = ax.scatter(x[own], y[own], **colours, **marks)
        if "c" in colours and not ax.child_axes:
            bar = ax.inset_axes((1.03, 0, 0.04, 0.55))
            plain_numbers(ax.figure.colorbar(drawn, cax=bar, label=objective).long_axis)
    ends = [(first[f"{n}_low"], first[f"{n}_high"]) for n in names if f"{n}_low" in first]
    if ends and is_map:
        (left, right), (bottom, top) = ends
        ax.add_patch(Rectangle((left, bottom), right - left, top - bottom, **_RANGE))
    elif ends:
        ax.axvspan(*ends[0], **_RANGE)
    ax.set_xlabel(labels.parameter_label(names[0], cube))
    ax.set_ylabel(labels.parameter_label(names[1], cube) if is_map else objective)
    for name, letter in zip(names, "xy", strict=False):
        spec = definition_of(cube)["parameters"].get(name)
        if isinstance(spec, dict) and spec.get("log"):
            ax.set(**{f"{letter}scale": "log"})
        elif name in optima.ordered and all(row["point"][name] % 1 == 0 for row in rows):
            getattr(ax, f"{letter}axis").get_major_locator().set_params(integer=True)
    tidy_ticks(ax)
    texts = {name: value_texts(row["point"][name] for row in rows) for name in names}
    best = ", ".join(labels.assignment(n, texts[n][first["point"][n]], cube) for n in names)
    found = f"Best at {best}" if first["verdict"] == BEST else "No choice is feasible"
    return style.caption(ax, found, heading=labels.assignments(where, cube))


def _objective_label(optima: Optima) -> str:
    """It may be a quantity, or a formula of several."""
    name = optima.objective
    return labels.axis_label(name, optima.cube) if name.isidentifier() else plain(name)


def _positions(optima: Optima, rows: list[Row], name: str, ax: Axes) -> np.ndarray:
    """Along x. Values without an order get a place each."""
    values = [row["point"][name] for row in rows]
    if name in optima.ordered:
        return np.array(values)
    distinct = sorted(set(values))
    name_ticks(ax.xaxis, range(len(distinct)), list(value_texts(distinct).values()))
    return np.array([distinct.index(each) for each in values])
