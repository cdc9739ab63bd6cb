"""Fits what has been drawn to its page: the title, the legends, and the length of each line."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from episweep.analysis.plots.fonts import find_fonts
from episweep.analysis.plots.grids import KEY_WIDTH, Page
from episweep.analysis.plots.saving import any_glyphs
from episweep.analysis.plots.style import Caption, legend_look, wrap_legend
from episweep.analysis.plots.text import em_of, ems, wrap
from episweep.analysis.plots.ticks import LINE, Names
from episweep.errors import EpisweepError

_PRINTED, _PRINTED_SMALL = 8, 7  # points, of labels and of the rest in a figure of a given width
_MARGINS = (6.0, 4.8)  # beside and below a panel for its ticks and labels, in units of their size
_KEY = 3.4  # before an entry's text, in units of its size
_BOLD = 1.15  # its width, against plain text
_COLOUR_BAR = 0.9  # inches
_LOWEST = 0.9  # inches for a row of panels
_LEFT_OUT = "_episweep_left_out"


def finished(drawn: Any, page: Page, title: str = "") -> Figure:
    """The figure of these axes, ready to save. A title that it has already follows `title`."""
    figure: Figure = drawn.figure
    title = ". ".join(filter(None, [title, figure.get_suptitle()]))
    axes = [ax for ax in figure.axes if ax.get_visible() and not _is_colour_bar(ax)]
    notes = dict.fromkeys(Caption.of(ax).notes for ax in axes)
    vars(figure)[_LEFT_OUT] = [each for each in (title, *notes) if each and page.bare]
    shown = "" if page.bare else title
    if shown or figure.get_suptitle():
        heading = figure.suptitle(shown, x=0.01, ha="left", fontsize="medium", fontweight="bold")
    if page.width:
        _shrink_text(figure)
    with any_glyphs():
        rows, columns = axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
        height = (page.height or figure.get_figheight()) / rows
        legends = {ax: legend for ax in axes if (legend := ax.get_legend())}
        is_below = page.has_legend_below or _is_too_tall(list(legends.values()), height)
        beside = 0 if is_below or not legends else KEY_WIDTH
        bars = any(map(_is_colour_bar, figure.axes))
        width = (figure.get_figwidth() - beside) / columns - (_COLOUR_BAR if bars else 0)
        above = _fit(figure, axes, width, height, page, has_title=bool(shown))
        extra = rows * above
        find_fonts(figure)
        if is_below:
            extra += _move_below(figure, legends, page)
        else:  # a wide legend widens the figure instead of squeezing its axes
            wider = sum(max(_width_of(each) - KEY_WIDTH, 0) for each in legends.values())
            figure.set_figwidth(figure.get_figwidth() + wider)
    if shown:
        wrap(heading, 0.97 * figure.get_figwidth() / _BOLD)
        extra += heading.get_text().count("\n") * LINE * em_of(heading)
    if page.height and page.height - extra < rows * _LOWEST:
        least = math.ceil(25.4 * (extra + rows * _LOWEST))
        raise EpisweepError(
            f"--height is too low for this figure, which needs at least {least} mm. Raise it, or "
            "leave it out."
        )
    figure.set_figheight(page.height or figure.get_figheight() + extra)
    return figure


def left_out_of(figure: Figure) -> list[str]:
    """The title and the notes that a bare figure does not show."""
    return vars(figure).get(_LEFT_OUT, [])


def finish_axes(ax: Axes) -> None:
    """For axes of the user's own figure, which keeps its size."""
    figure: Any = ax.figure
    box = ax.get_position(original=True).transformed(figure.transSubfigure)
    _fit_axes(ax, box.width / figure.dpi, box.height / figure.dpi + 0.3, has_notes=True)
    for bar in filter(_is_colour_bar, figure.axes):
        wrap(bar.yaxis.label, box.height / figure.dpi + 0.3)
        find_fonts(bar)
    find_fonts(ax)


def _is_colour_bar(ax: Axes) -> bool:
    return ax.get_label() == "<colorbar>"


def _width_of(legend: Legend) -> float:
    """In inches, roughly: to measure it would slow down every figure."""
    entries = (ems(text.get_text()) + _KEY for text in legend.get_texts())
    return max(ems((title := legend.get_title()).get_text()), *entries) * em_of(title)


def _is_too_tall(legends: list[Legend], height: float) -> bool:
    """Whether a legend would reach below the panel beside it."""

    def lines(texts: list[Text]) -> float:
        return sum((LINE * (text.get_text().count("\n") + 1) + 0.3) * em_of(text) for text in texts)

    return any(lines([each.get_title(), *each.get_texts()]) > height - 0.6 for each in legends)


def _shrink_text(figure: Figure) -> None:
    for ax in (*figure.axes, *(inset for each in figure.axes for inset in each.child_axes)):
        ax.tick_params(which="both", labelsize=_PRINTED_SMALL)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(_PRINTED)
            axis.get_offset_text().set_fontsize(_PRINTED_SMALL)
        for text in ax.texts:
            text.set_fontsize(_PRINTED_SMALL)
    for text in figure.texts:
        text.set_fontsize(_PRINTED)


def _fit(
    figure: Figure, axes: list[Axes], width: float, height: float, page: Page, has_title: bool
) -> float:
    """Each panel to a cell of this size. Returns the inches by which a row must grow."""
    em = em_of(axes[0].yaxis.label)
    width = max(width - _MARGINS[0] * em, 8 * em)
    height = max(height - (_MARGINS[1] + has_title) * em, 8 * em)
    size = _PRINTED_SMALL if page.width else None
    extra = max(_fit_axes(ax, width, height, not page.bare, size) for ax in axes)
    for bar in filter(_is_colour_bar, figure.axes):
        wrap(bar.yaxis.label, height)
    for inset in (each for ax in axes for each in ax.child_axes):
        wrap(inset.yaxis.label, 0.6 * height)
    return extra


def _fit_axes(
    ax: Axes, width: float, height: float, has_notes: bool, size: float | None = None
) -> float:
    """Wraps the texts around axes of this size. Returns the inches that they add to its height."""
    em, extra = em_of(ax.yaxis.label), 0.0
    wrap(ax.yaxis.label, height)
    width -= ax.get_ylabel().count("\n") * LINE * em
    if isinstance(names := ax.yaxis.get_major_formatter(), Names):
        taken, needed = names.fit_beside(width)
        width, extra = width - max(taken - 3 * em, 0), max(needed - height, 0)
    if isinstance(names := ax.xaxis.get_major_formatter(), Names):
        extra += names.fit_below(width)
    wrap(ax.xaxis.label, width)
    extra += ax.get_xlabel().count("\n") * LINE * em
    if (caption := Caption.of(ax)).point or caption.heading or caption.notes:
        title = caption.write(ax, width, has_notes, size)
        extra += max(title.get_text().count("\n") - 1, 0) * LINE * em_of(title)
    return extra


def _move_below(figure: Figure, legends: dict[Axes, Legend], page: Page) -> float:
    """One legend goes below the figure, and each of several below its panel. Returns the inches."""
    heights: dict[int, float] = {}
    for ax, old in legends.items():
        cell: Any = ax.get_subplotspec()
        is_shared = len(legends) == 1
        width = figure.get_figwidth() / (1 if is_shared else cell.get_geometry()[1])
        size = _PRINTED_SMALL if page.width else old.get_texts()[0].get_fontsize()
        room = (width - (0.2 if is_shared else 0.9)) * 72 / float(size)
        texts = [text.get_text().replace("\n", "") for text in old.get_texts()]
        columns = int(room / (max(map(ems, texts)) + _KEY + 1))
        look = legend_look(size) | {"ncols": min(max(columns, 1), len(texts)), "columnspacing": 1.2}
        look["title"] = old.get_title().get_text() or None
        handles = ax.get_legend_handles_labels()[0]
        old.remove()
        if is_shared:
            legend = figure.legend(handles, texts, loc="outside lower center", **look)
        else:
            labels: Any = ax.xaxis.get_tightbbox()
            depth = (ax.bbox.y0 - labels.y0) / figure.dpi if labels else 0
            place = ax.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans)
            look |= {"bbox_to_anchor": (0, 0), "bbox_transform": place, "borderaxespad": 0.2}
            legend = ax.legend(handles, texts, loc="upper left", **look)
        wrap_legend(legend, room - _KEY)
        find_fonts(figure)
        row = cell.rowspan.start
        heights[row] = max(
            heights.get(row, 0), legend.get_window_extent().height / figure.dpi + 0.1
        )
    return sum(heights.values())
