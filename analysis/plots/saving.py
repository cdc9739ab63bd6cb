"""Turns a figure into a file."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

from episweep.errors import EpisweepError

FORMATS = ("png", "svg", "pdf")
_DPI = 150


def save(figure: Figure, file: Path) -> None:
    if (format := format_of(file)) not in FORMATS:
        raise EpisweepError(f"Cannot tell the format of {file}: end it in .png, .svg or .pdf.")
    write_file(file, rendered(figure, format))


def format_of(file: Path) -> str:
    return file.suffix.lower().lstrip(".")


def rendered(figure: Figure, format: str) -> bytes:
    content = io.BytesIO()
    with any_glyphs():
        if format == "png" and (engine := figure.get_layout_engine()):
            # savefig would draw the whole figure once more, only to lay it out.
            figure.set_dpi(_DPI)
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(content, format=format, dpi=_DPI)
    return content.getvalue()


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
