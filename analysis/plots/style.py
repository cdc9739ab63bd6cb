"""The axes, captions and legends that all figures share. No global setting is touched."""

import re
import string
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.text import Text

from episweep.analysis.plots.text import em_of, plain, wrapped

PANEL = (4.8, 3.5)  # inches
STILL_RUNNING = "Some outbreaks were still running at t_max"
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}

_ENTRY_WIDTH, _EXCUSE_WIDTH = 27, 19  # in units of the font's size


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=PANEL, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Axes, title: str = "", handles: Any = None) -> None:
    """Beside the axes, where it covers nothing. By default of all that has a label."""
    if handles := handles or ax.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        legend = ax.legend(handles=handles, title=title or None, **place, **legend_look("small"))
        wrap_legend(legend, _ENTRY_WIDTH)


def legend_look(size: str | float) -> dict[str, Any]:
    return {"frameon": False, "fontsize": size, "title_fontsize": size, "alignment": "left"}


def wrap_legend(legend: Legend, width: float) -> None:
    parts = re.split("(?<=; )", legend.get_title().get_text().replace("\n", ""))
    legend.get_title().set_text("\n".join(wrapped(part, width) for part in parts))
    for text in legend.get_texts():  # without the space that `plain` may have added
        text.set_text(wrapped(text.get_text().lstrip(" ").replace("  _", " _"), width))


def letter(axes: Sequence[Axes]) -> None:
    """(a), (b) and so on, before each panel's caption."""
    for ax, mark in zip(axes, string.ascii_lowercase, strict=False):
        place, colour = ("center", "k") if ax.get_title() else ("left", "0.3")
        title = f"$\\bf({mark})$ {ax.get_title(place)}"  # type: ignore[arg-type]
        ax.set_title(title, loc=place, fontsize="small", color=colour)  # type: ignore[arg-type]


@dataclass
class Caption:
    """What stands above a panel. A bare figure does without the notes."""

    point: str | None = None
    """Which part of a sweep it shows; empty once it shows several."""
    heading: str = ""
    """What else the panel cannot be read without."""
    notes: str = ""
    span: int = 1
    """Across how many panels the heading and the notes run, if they hold for all of them."""

    @classmethod
    def of(cls, ax: Axes) -> "Caption":
        return vars(ax).setdefault("_episweep_caption", cls())  # so that it ends with the axes

    def write(
        self, ax: Axes, width: float = 3.8, has_notes: bool = True, size: float | None = None
    ) -> Text:
        """In lines of so many inches."""
        title = ax.set_title("", loc="left", fontsize=size or "small", color="0.3")
        room = width / em_of(title)
        point = [wrapped(self.point, room)] if self.point else []
        parts = filter(None, [self.heading, self.notes if has_notes else ""])
        rest = [wrapped(part, self.span * room) for part in parts]
        is_above = rest and self.span > 1  # clear of the other panels' captions
        title.set_text("\n".join([*rest, "", *point] if is_above else [*point, *rest]))
        return title


def caption(ax: Axes, notes: str, heading: str = "") -> None:
    own = Caption.of(ax)
    own.notes, own.heading = notes, heading
    own.write(ax)


def name_point(ax: Axes, point: str) -> None:
    """If the axes show another point already, it is left to their legend to name both."""
    own = Caption.of(ax)
    before, own.point = own.point, point if own.point in (None, point) else ""
    if before or own.point:
        own.write(ax)


def say_empty(ax: Axes, why: str) -> None:
    place: dict[str, Any] = {"ha": "center", "va": "center", "transform": ax.transAxes}
    ax.set_yticks([])
    ax.text(0.5, 0.5, wrapped(plain(why), _EXCUSE_WIDTH), color="0.3", fontsize="small", **place)
