"""Marks, on axes over time, when changes were in force."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from episweep.analysis.indexing.scenarios import timings_at, values_of
from episweep.analysis.plots.panels.points import PlottedPoint
from episweep.analysis.plots.style import plain

Times = Sequence[tuple[float, float]]
"""Starts and ends. An immunisation or an isolation ends as it begins."""

_TINTS = ("0.4", "#B8860B", "#6A51A3", "#1B7837")
_STRIP, _MOST_STRIPS = 0.018, 10  # of the axes' height
_MOST_LINES = 12


def shade_points(ax: Axes, points: Iterable[PlottedPoint], curves: Sequence[str]) -> float:
    """Spans that differ between points get a strip each, in the point's colour.

    Those that wait for a condition differ between replicas, so the condition's level is drawn.
    Returns the share of the height that the strips take.
    """
    spans: dict[str, dict[Times, Any]] = {}
    for point in points:
        end = float(point.cube["time"][-1])
        for timing in timings_at(point.cube.attrs, values_of(point.cube)):
            times: Times = tuple(
                (max(a, 0), min(b, end)) for _, a, b in timing.spans(end) if b >= 0
            )
            spans.setdefault(timing.change.name, {}).setdefault(times, point.colour)
            for key, line in {"when": "-.", "until": ":"}.items():
                with suppress(ValueError):  # it is on a curve that is not drawn
                    if condition := timing.condition(key, curves):
                        label = _once(ax, f"{timing.change.name}: {key} {timing.numbers[key]}")
                        style: dict[str, Any] = {
                            "color": "0.35",
                            "ls": line,
                            "lw": 0.8,
                            "label": label,
                        }
                        place = ax.get_yaxis_transform()
                        ax.add_artist(
                            Line2D([0, 1], [condition.level] * 2, transform=place, **style)
                        )
    shade(ax, {name: next(iter(each)) for name, each in spans.items() if len(each) == 1})
    varying = [
        (name, *pair) for name, each in spans.items() if len(each) > 1 for pair in each.items()
    ]
    for row, (name, times, colour) in enumerate(varying[:: -(-len(varying) // _MOST_STRIPS) or 1]):
        _mark(ax, times, _STRIP * row, _STRIP * 0.8, colour, 1, _once(ax, _titled(name, times)))
    return _STRIP * min(len(varying), _MOST_STRIPS)


def shade(ax: Axes, spans: Mapping[str, Times]) -> None:
    for number, (name, times) in enumerate(spans.items()):
        is_dense = len(times) > _MOST_LINES and times[0][0] == times[0][1]
        height, tint = 2 * _STRIP if is_dense else 1, _TINTS[number % len(_TINTS)]
        _mark(ax, times, 0, height, tint, 0.14, _once(ax, _titled(name, times)))


def by_name(spans: Iterable[Sequence[Any]]) -> dict[str, Times]:
    found: dict[str, Any] = {}
    for name, start, end in spans:
        found.setdefault(name, []).append((start, end))
    return found


def _mark(
    ax: Axes, times: Times, depth: float, height: float, colour: Any, alpha: float, label: str
) -> None:
    """From a depth below the top. Added as bare artists, they leave the limits alone."""
    style: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform(), "zorder": 0.5}
    low, high = 1 - depth - height, 1 - depth
    for start, end in times:
        if start == end:
            line = "--" if height == 1 else "-"
            ax.add_artist(Line2D([start] * 2, [low, high], ls=line, lw=1.2, label=label, **style))
        else:
            size = end - start, height
            ax.add_artist(Rectangle((start, low), *size, alpha=alpha, lw=0, label=label, **style))
        label = "_"


def _titled(name: str, times: Times) -> str:
    return f"during {name}" if any(start < end for start, end in times) else name


def _once(ax: Axes, text: str) -> str:
    return "_" if (label := plain(text, 40)) in ax.get_legend_handles_labels()[1] else label
