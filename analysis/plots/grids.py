"""Figures of several panels, with room for one legend."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.plots.style import (
    PANEL,
    axes_or_new,
)

MOST_COLUMNS = 3
KEY_WIDTH = 1.9  # inches for a legend


def panels(count: int, columns: int | None = None, **sharing: Any) -> tuple[Figure, list[Any]]:
    """Rows of axes, with room for a legend on the right."""
    columns = columns or (2 if count == 4 else min(count, MOST_COLUMNS))
    rows = -(-count // columns)
    size = PANEL[0] * (1 + 0.8 * (columns - 1)) + KEY_WIDTH, PANEL[1] * (1 + 0.9 * (rows - 1))
    figure = Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, list(map(axes_or_new, axes[:count]))


def panel() -> Axes:
    return panels(1)[1][0]


def keyed(axes: list[Any]) -> Any:
    """The panel that has the legend: the last of the first row."""
    return [ax for ax in axes if ax.get_subplotspec().is_first_row()][-1]
