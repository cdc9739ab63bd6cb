"""A replica's frames, or its graph's growth, as a panel of stills or a GIF."""

import io
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from episweep.analysis.plots.fonts import find_fonts
from episweep.analysis.plots.labels import axis_label
from episweep.analysis.plots.panels import snapshots
from episweep.analysis.plots.panels.curves import by_name, shade
from episweep.analysis.plots.panels.states import colours_of, states_in
from episweep.analysis.plots.saving import FORMATS, any_glyphs, format_of, save, write_file
from episweep.analysis.plots.style import axes_or_new, wrap_legend
from episweep.analysis.plots.text import ems, wrapped
from episweep.errors import EpisweepError
from episweep.viewer.replay import Replica, frame_times, replay

_STILL = 3.0  # inches
_TITLE_EM, _KEY_EM, _MARKER = 0.165, 0.116, 0.6  # inches for a letter, and before an entry
_LONGEST_ENTRY = 30  # letters
_MILLISECONDS, _LAST_MILLISECONDS = 100, 1500
_NODES_GROWN = 60
_ROWS = 400  # of a chain's picture, one for each time


@dataclass(frozen=True)
class Animation:
    length: int
    draw: Callable[[int, Axes], object]
    key: Sequence[Line2D]
    frames: xr.Dataset | None = None
    """If given, a GIF shows their counts beside the picture."""
    times: Sequence[float] = ()
    """Of each picture, if there are frames."""


def of_replica(
    one: xr.Dataset, replica: Replica, file: Path | None, asked: int | None, graph: Any
) -> Animation:
    """The epidemic in a cube that is narrowed to this replica, for a file of this kind."""

    def frames_at(count: int) -> xr.Dataset:
        times = frame_times(one, count, replica.step_length)
        return replay(one, times, graph=graph, model=replica.model)

    frames = frames_at(count := frame_count(file, asked))
    if not snapshots.is_chain(frames):
        return epidemic(frames)
    is_one_still = asked is None and file is not None and format_of(file) != "gif"
    return _chain(frames_at(_ROWS), 1 if is_one_still else count)


def epidemic(frames: xr.Dataset) -> Animation:
    def draw(index: int, ax: Axes) -> None:
        snapshots.snapshot(frames.isel(time=index), ax=ax, legend=False)

    times = frames["time"].values.tolist()
    return Animation(len(times), draw, snapshots.key_of(frames), frames, times)


def _chain(frames: xr.Dataset, count: int) -> Animation:
    """Each picture has the whole history up to its time."""
    rows = np.unique(np.ceil(np.arange(1, count + 1) * (frames.sizes["time"] - 1) / count))
    times = frames["time"].values[rows.astype(int)].tolist()

    def draw(index: int, ax: Axes) -> None:
        snapshots.history(axes_or_new(ax), frames, times[index])

    return Animation(len(times), draw, snapshots.key_of(frames), frames, times)


def growth(replica: Replica, count: int) -> Animation:
    frame = replica.frame_source(until=0)(0)
    if "m" not in frame:
        raise EpisweepError(
            "--growth needs a graph grown by preferential attachment, and this point has none."
        )
    graph, first = frame["graph"], frame["m"] + 1
    last = min(graph.nodes, max(_NODES_GROWN, first + count - 1, 2 * first))
    spacing = np.linspace if count > last - first else np.geomspace
    sizes = np.unique(spacing(last, first, count).round().astype(int)).tolist()

    def draw(index: int, ax: Axes) -> None:
        snapshots.graph_growth(graph, sizes[index], among=last, ax=ax, legend=False)

    return Animation(len(sizes), draw, snapshots.growth_key())


def frame_count(file: Path | None, asked: int | None) -> int:
    """How many frames to take for a file of this kind, by default a GIF."""
    format = format_of(file) if file else "gif"
    if format not in ("gif", *FORMATS):
        raise EpisweepError(
            f"Cannot tell the format of {file}: end it in .gif, .png, .svg or .pdf."
        )
    usual, most = (60, 400) if format == "gif" else (6, 48)
    if asked is not None and not 1 <= asked <= most:
        raise EpisweepError(f"--frames {asked} is not allowed: a .{format} takes 1 to {most}.")
    return asked or usual


def write(animation: Animation, title: str, file: Path) -> None:
    """A user's text in `title` must already be escaped for matplotlib, by `plain`."""
    if format_of(file) == "gif":
        write_file(file, _gif(animation, title))
    else:
        save(_stills(animation, title), file)


def _stills(animation: Animation, title: str) -> Figure:
    count = animation.length
    columns = count if count < 5 else math.ceil(math.sqrt(1.3 * count))
    rows = math.ceil(count / columns)
    figure = _sheet(animation, title, _STILL * max(columns, 1.5), (_STILL + 0.2) * rows)
    for index in range(count):
        animation.draw(index, figure.add_subplot(rows, columns, index + 1))
    find_fonts(figure)
    return figure


def _gif(animation: Animation, title: str) -> bytes:
    frames = animation.frames
    figure = _sheet(animation, title, 5 if frames is None else 8.4, 4.2)
    canvas = FigureCanvasAgg(figure)
    ax = figure.add_subplot(1, 1 if frames is None else 2, 1)
    cursor = None if frames is None else _counts(figure.add_subplot(1, 2, 2), frames)
    animation.draw(_with_longest_title(animation), ax)
    find_fonts(figure)
    with any_glyphs():  # laid out once, or the picture would shake
        canvas.draw()
        canvas.draw()
    figure.set_layout_engine("none")
    images = []
    for index in range(animation.length):
        for artist in [*ax.collections, *ax.images]:
            artist.remove()
        animation.draw(index, ax)
        if cursor:
            cursor.set_xdata([animation.times[index]] * 2)
        find_fonts(figure)
        with any_glyphs():
            canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        images.append(picture.quantize(method=Image.Quantize.FASTOCTREE))
    content = io.BytesIO()
    duration = [_MILLISECONDS] * (animation.length - 1) + [_LAST_MILLISECONDS]
    images[0].save(
        content, "GIF", save_all=True, append_images=images[1:], duration=duration, loop=0
    )
    return content.getvalue()


def _with_longest_title(animation: Animation) -> int:
    """A picture's title names the changes that are in force."""
    if animation.frames is None or "changes" not in animation.frames.coords:
        return 0
    changes = animation.frames["changes"].sel(time=list(animation.times)).values
    return int(np.argmax([len(each) for each in changes]))


def _sheet(animation: Animation, title: str, width: float, height: float) -> Figure:
    """An empty figure, with the title above and the key below."""
    title = wrapped(title, width / _TITLE_EM)
    longest = min((width - _MARKER) / _KEY_EM, _LONGEST_ENTRY)
    entries = [wrapped(str(entry.get_label()), longest) for entry in animation.key]
    room = int(width / (_MARKER + _KEY_EM * max(map(ems, entries), default=0)))
    columns = min(len(animation.key), room) or 1  # a plug-in may have none of the usual curves
    lines = len(entries) + "".join(entries).count("\n")
    margins = 0.2 * (title.count("\n") + math.ceil(lines / columns) + 2)
    figure = Figure((width, height + margins), dpi=100, layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
    legend = figure.legend(
        handles=animation.key,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    wrap_legend(legend, longest)
    return figure


def _counts(ax: Axes, frames: xr.Dataset) -> Line2D:
    """Draw the curves, and return the line that marks the time shown."""
    states = states_in(frames)
    for curve, colour in zip(states, colours_of(states), strict=True):
        if curve in frames:
            ax.plot(frames["time"], frames[curve], ".-", color=colour, markersize=3)
    if "spans" in frames.attrs:
        shade(ax, by_name(json.loads(frames.attrs["spans"])))
        wrap_legend(ax.legend(frameon=False, fontsize="small", loc="center right"), 16)
    axes_or_new(ax).set(xlabel=axis_label("time", frames), ylabel="count")
    return ax.axvline(frames["time"].values[0], color="0.4", linewidth=1)
