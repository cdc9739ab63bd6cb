"""Turns a figure into a file."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from episweep.errors import EpisweepError

FORMATS = ("png", "svg", "pdf")
_DPI = 150
_QUICK_COMPRESSION = {"compress_level": 2}


def save(figure: Figure, file: Path) -> None:
    if (format := format_of(file)) not in FORMATS:
        raise EpisweepError(f"Cannot tell the format of {file}: end it in .png, .svg or .pdf.")
    write_file(file, rendered(figure, format))


def format_of(file: Path) -> str:
    return file.suffix.lower().lstrip(".")


def rendered(figure: Figure, format: str) -> bytes:
    content = io.BytesIO()
    with any_glyphs():
        if format != "png":
            figure.savefig(content, format=format, dpi=_DPI)
            return content.getvalue()
        figure.set_dpi(_DPI)
        FigureCanvasAgg(figure)  # whose renderer remembers the size of each text
        with _ticks_found_once(figure):
            if engine := figure.get_layout_engine():
                # savefig would draw the whole figure once more, only to lay it out.
                engine.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(content, format=format, dpi=_DPI, pil_kwargs=_QUICK_COMPRESSION)
    return content.getvalue()


@contextmanager
def _ticks_found_once(figure: Figure) -> Iterator[None]:
    """For each place that an axis takes. matplotlib finds and measures them some 30 times.

    While a figure is saved, only its layout changes. A release without these methods is slower.
    """
    memoised = [
        (axis, name)
        for ax in figure.axes
        for axis in (ax.xaxis, ax.yaxis)
        for name in ("_update_ticks", "_get_ticklabel_bboxes")
        if hasattr(axis, name)
    ]
    for axis, name in memoised:
        setattr(axis, name, _until_moved(axis, getattr(axis, name)))
    try:
        yield
    finally:
        for axis, name in memoised:
            delattr(axis, name)


def _until_moved(axis: Axis, method: Callable[..., Any]) -> Callable[..., Any]:
    last: list[Any] = [None, None]

    def memoised(*arguments: Any, **keywords: Any) -> Any:
        state = axis.axes.bbox.bounds, tuple(axis.get_view_interval()), arguments, keywords
        if state != last[0]:
            last[:] = state, method(*arguments, **keywords)
        return last[1]

    return memoised


def load_fonts() -> None:
    """With all else that a process's first figure waits for."""
    figure = Figure((1, 1))
    figure.suptitle("bold", fontweight="bold")
    figure.text(0, 0, "plain")
    rendered(figure, "png")


@contextmanager
def any_glyphs() -> Iterator[None]:
    """A user's label may be in a script that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def write_file(file: Path, content: bytes) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise EpisweepError(f"Cannot write {file}: {error.strerror}.") from None
