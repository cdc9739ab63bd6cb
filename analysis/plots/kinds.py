"""What a kind of figure is, and what may be chosen for one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episweep.analysis.overview import PointResults
from episweep.analysis.plots.grids import Page


@dataclass(frozen=True)
class Choices(Page):
    quantities: Sequence[str] = ()
    """Curves, exponents or summaries, as the kind needs."""
    x: str | None = None
    window: Sequence[float] | None = None
    graph: str | None = None
    """The user's own graph and model, which a cube does not hold."""
    model: str | None = None
    known: PointResults | None = None
    """The estimates of this very cube, which the figures and tables of an overview share."""


@dataclass(frozen=True)
class Kind:
    draw: Callable[[Any, Choices], Figure | Axes]
    takes: Sequence[str] = ()
    """The choices that it honours, besides those of the page. Any other is refused."""
