"""The page that a figure is made for, and the grid of its panels."""

import sys
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.plots.style import PANEL, axes_or_new

MOST_COLUMNS = 3
KEY_WIDTH = 1.9  # inches for a legend
_ONE_COLUMN = 4.0  # inches, at which the smallest text has 11 pixels on a phone
_NARROWEST = 2.2  # inches for a panel, where the number of columns is free
_READABLE = 1.1  # and where it is given
_HEIGHTS = (2.0, 3.2)  # the least and the most for a panel of a given width


@dataclass(frozen=True, kw_only=True)
class Page:
    columns: int | None = None
    """At most so many columns of panels. With 1, the figure can be read on a phone."""
    width: float | None = None
    """In inches. The text then has the size that journals ask for."""
    height: float | None = None
    bare: bool = False
    """Without the title and the notes, which a paper has in its caption."""

    @property
    def has_legend_below(self) -> bool:
        return bool(self.width) or self.columns == 1

    @property
    def most_columns(self) -> int:
        """Within `columns`, so many that each has room for its ticks and labels."""
        fitting = max(int(self.width / _READABLE), 1) if self.width else sys.maxsize
        return min(self.columns or fitting, fitting)

    def columns_for(self, wished: int) -> int:
        fitting = max(int(self.width / _NARROWEST), 1) if self.width else wished
        return min(wished, self.most_columns if self.columns else fitting)

    def size_for(self, rows: int, columns: int, usual: tuple[float, float]) -> tuple[float, float]:
        """Before any legend below, and before `height`."""
        if not self.has_legend_below:
            return usual
        width = self.width or _ONE_COLUMN
        return width, rows * min(max(0.78 * width / columns, _HEIGHTS[0]), _HEIGHTS[1])


def panels(
    count: int, page: Page, columns: int | None = None, scale: float = 1, **sharing: Any
) -> tuple[Figure, list[Any]]:
    """Rows of axes. On a page of any width, there is room for a legend on the right."""

    rows = -(-count // page.columns_for(columns or MOST_COLUMNS))
    columns = -(-count // rows)  # so four panels make a square
    width, height = PANEL[0] * (1 + 0.8 * (columns - 1)), PANEL[1] * (1 + 0.9 * (rows - 1))
    size = page.size_for(rows, columns, (scale * width + KEY_WIDTH, scale * height))
    figure = Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, list(map(axes_or_new, axes[:count]))


def panel(page: Page) -> Axes:
    return panels(1, page)[1][0]


def keyed(axes: list[Any]) -> Any:
    """The panel that has the legend: the last of the first row."""
    return [ax for ax in axes if ax.get_subplotspec().is_first_row()][-1]
