"""Turns a figure into a file."""

import io
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from episweep.analysis.plots.fonts import postscript_fonts_in
from episweep.errors import EpisweepError, warn

FORMATS = ("png", "svg", "pdf")
DPI = 150
_MOST_PIXELS = 100_000_000  # which take 400 MB, and as much again to pack
_TRUETYPE, _TYPE_3 = 42, 3
_INCH = 0.0254  # metres


def save(figure: Figure, file: Path, dpi: int = DPI) -> None:
    write_file(file, rendered(figure, known_format_of(file), dpi))


def known_format_of(file: Path) -> str:
    if (format := format_of(file)) not in FORMATS:
        raise EpisweepError(f"Cannot tell the format of {file}: end it in .png, .svg or .pdf.")
    return format


def format_of(file: Path) -> str:
    return file.suffix.lower().lstrip(".")


def rendered(figure: Figure, format: str, dpi: int = DPI) -> bytes:
    with any_glyphs():
        if format == "png":
            require_drawable(figure.get_figwidth(), figure.get_figheight(), dpi)
            return _png(_pixels(figure, dpi), dpi)
        # savefig has no argument for it.
        with rc_context({"pdf.fonttype": _font_type(figure)} if format == "pdf" else {}):
            figure.savefig(content := io.BytesIO(), format=format, dpi=dpi)
        return content.getvalue()


def _font_type(figure: Figure) -> int:
    """Many journals refuse Type 3, but a PDF that calls any other font TrueType is malformed."""
    if not (others := postscript_fonts_in(figure)):
        return _TRUETYPE
    warn(
        f"{others[0]} is not a TrueType font, so this PDF has Type 3 text. If a journal refuses "
        "that, install a TrueType font (.ttf) for the same script, and draw again."
    )
    return _TYPE_3


def require_drawable(width: float, height: float, dpi: int) -> None:
    if (pixels := width * height * dpi**2) > _MOST_PIXELS:
        raise EpisweepError(
            f"At --dpi {dpi} this figure would have {pixels / 1e6:,.0f} million pixels, and the "
            f"limit is {_MOST_PIXELS / 1e6:.0f} million. Lower that, or write a PDF."
        )


def _pixels(figure: Figure, dpi: int) -> np.ndarray:
    """Red, green, blue and opacity, by row and column."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)  # its renderer remembers the size of each text
    with _ticks_found_once(figure):
        if engine := figure.get_layout_engine():
            # savefig would draw the whole figure once more, only to lay it out.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(io.BytesIO(), format="rgba", dpi=dpi)
    return np.asarray(canvas.buffer_rgba())


def _png(pixels: np.ndarray, dpi: int) -> bytes:
    """Pillow tries every filter on each row, which takes five times as long and gains nothing."""
    height, width, _ = pixels.shape
    rows = np.pad(pixels.reshape(height, -1), [(0, 0), (1, 0)])  # each begins with 0: no filter
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0),  # 8 bits each of RGBA
        b"pHYs" + struct.pack(">IIB", *[round(dpi / _INCH)] * 2, 1),
        b"IDAT" + zlib.compress(rows.data, level=3),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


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
