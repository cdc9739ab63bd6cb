"""The figures that matplotlib draws, each for a wide window and once more for a phone."""

import textwrap
from collections.abc import Iterable

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.overview import PointResults
from episweep.analysis.plots.figures import Choices, draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.analysis.reports.parts import Image, Page, Picture

NARROW = 3.7  # inches, at which a phone shows text at about its own size
_PANEL, _LINE, _PAIR = 3.0, 0.19, 1.35  # inches: the heights of a panel and a line; a pair's side
_CHARACTERS = 42  # of small text, in a narrow line
_CHARTED = ("curves", "scan", "map")  # which the reader draws for any point
_TITLES = {
    "threshold": "The threshold",
    "collapse": "The scan, and its collapse",
    "distribution": "The distribution of sizes at the threshold",
    "optimum": "The choices that were tried",
    "sensitivity": "Where the variance comes from",
    "sizes": "The sizes of the outbreaks",
    "growth": "Growth, and its local slope",
    "decay": "Decay",
    "fit": "The data and the model",
    "drift": "What drifts",
    "pairs": "The posterior, pair by pair",
    "history": "The search, trial by trial",
    "importance": "Which parameters decide the loss",
}


def kinds_of(result: xr.Dataset | Fit, known: PointResults | None = None) -> list[str]:
    return [kind for kind in overview(result, known) if kind not in _CHARTED]


def add_pictures(
    page: Page,
    section: str,
    result: xr.Dataset | Fit,
    kinds: Iterable[str],
    known: PointResults | None = None,
) -> None:
    for kind in kinds:
        with page.attempt(f"{kind} figure"):
            figure = draw(result, kind, Choices(known=known))
            figure.suptitle("")  # the page has the name
            wide = _image(figure)
            narrow = _image(_shrunk(figure) if kind == "pairs" else stacked(figure))
            page.add(section, Picture(_TITLES.get(kind, kind.capitalize()), wide, narrow))


def _image(figure: Figure) -> Image:
    width, height = figure.get_size_inches().tolist()
    return Image(rendered(figure, "png"), (width, height))


def stacked(figure: Figure) -> Figure:
    """Its panels in one narrow column, with their legends below them."""
    panels = [ax for ax in figure.axes if ax.get_subplotspec() and ax.get_label() != "<colorbar>"]
    places = list(dict.fromkeys(ax.get_subplotspec() for ax in panels))  # twins share theirs
    grid = figure.add_gridspec(len(places), 1)
    figure.set_layout_engine("constrained")
    lines = 0
    for ax in panels:
        ax.set_subplotspec(grid[places.index(ax.get_subplotspec())])
        ax.title.set_text(_wrapped(ax.title.get_text()))
        if caption := ax.get_title("left"):
            ax.set_title(_wrapped(caption), loc="left", fontsize="small", color="0.3")
        ax.set_xlabel(_wrapped(ax.get_xlabel()))
        ax.set_ylabel(_wrapped(ax.get_ylabel()))
        lines += _move_legend_below(ax)
    figure.set_size_inches(NARROW, _PANEL * len(places) + _LINE * lines)
    return figure


def _move_legend_below(ax: Axes) -> int:
    """Returns its number of lines."""
    if not (legend := ax.get_legend()):
        return 0
    texts = [*legend.get_texts(), legend.get_title()]
    for text in texts:
        text.set_text(_wrapped(text.get_text(), _CHARACTERS - 8))
    below = (0.55 + _LINE * ax.get_xlabel().count("\n")) / (_PANEL - 0.9)  # of the axes' height
    legend.set_loc("upper left")
    legend.set_bbox_to_anchor((-0.1, -below))
    return sum(len(text.get_text().splitlines()) for text in texts) + 1


def _wrapped(text: str, width: int = _CHARACTERS) -> str:
    """A formula must stay on one line."""
    return text if "$" in text.replace(r"\$", "") else textwrap.fill(text, width)


def _shrunk(figure: Figure) -> Figure:
    """A matrix cannot be stacked. If it is still too wide, it scrolls."""
    columns = figure.axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    side = min(max(NARROW, _PAIR * columns), figure.get_figwidth())
    figure.set_layout_engine("constrained")
    figure.set_size_inches(side, side)
    return figure
