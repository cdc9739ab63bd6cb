"""The figures that matplotlib draws, each for a wide window and once more for a phone."""

import xarray as xr
from matplotlib.figure import Figure

from episweep.analysis.calibration.result import Fit
from episweep.analysis.overview import PointResults
from episweep.analysis.plots.figures import Choices, draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.analysis.reports.parts import Image, Page, Picture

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


def add_picture(
    page: Page, section: str, result: xr.Dataset | Fit, kind: str, known: PointResults | None = None
) -> None:
    with page.attempt(f"{kind} figure", may_refuse=True):
        figures = (draw(result, kind, Choices(known=known, columns=count)) for count in (None, 1))
        page.add(section, Picture(_TITLES.get(kind, kind.capitalize()), *map(_image, figures)))


def _image(figure: Figure) -> Image:
    figure.suptitle("")  # the page has the name
    width, height = figure.get_size_inches().tolist()
    return Image(rendered(figure, "png"), (width, height))
