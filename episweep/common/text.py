"""Turns the bytes of a user's file into text, whichever way their editor saved it."""

import codecs
import io
import re
from pathlib import Path
from typing import IO

from episweep.errors import EpisweepError, size_text, warn

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What Cyrillic, Greek, East Asian or Central European words become in Windows-1252.
_NOT_WESTERN = re.compile(r"[¡-ÿ]{4,}|\b[À-ÿ]{3}\b|[a-z][¹³¿¶¼¾±][a-zÀ-ÿ]|[£¥¯][a-zÀ-ÿ]{2}")


def read_text(path: Path, limit: int) -> str:
    """The file's text with plain line ends. A file of more than `limit` bytes is refused."""
    return as_text(read_bytes(path, limit), str(path))


def as_text(raw: bytes, name: str) -> str:
    try:
        return decode(raw, name)
    except UnicodeError:
        raise EpisweepError(f"{name} is not readable text. Save it as UTF-8.") from None


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if (size := path.stat().st_size) > limit:
            raise EpisweepError(f"{path} is {size_text(size)}; the limit is {size_text(limit)}.")
        with path.open("rb") as stream:
            return read_up_to(stream, limit, str(path))
    except OSError as error:
        raise EpisweepError(f"Cannot read {path}: {error.strerror}.") from None


def read_up_to(stream: IO[bytes] | io.BufferedIOBase, limit: int, name: str) -> bytes:
    """All of a stream whose size is not known beforehand: a pipe, a download, an archive."""
    whole = io.BytesIO()
    while piece := stream.read(1 << 20):
        whole.write(piece)
        if whole.tell() > limit:
            raise EpisweepError(f"{name} holds more than the limit of {size_text(limit)}.")
    return whole.getvalue()


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Text with plain line ends. Raises UnicodeError."""
    text = raw.decode(found := encoding or encoding_of(raw))
    if not encoding and found == "cp1252" and (word := _NOT_WESTERN.search(text[:1_000_000])):
        warn(
            f"{name} is not UTF-8, and its encoding does not seem to be Windows-1252 either, in "
            f"which it reads {word[0][:20]!r}. If that is garbled, save the file as UTF-8."
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(raw: bytes) -> str:
    """What the byte-order mark says; else UTF-16 or UTF-8 if it looks so; else Windows-1252."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:1000:2].count(0), raw[1:1000:2].count(0)
    if max(even, odd) > len(raw[:1000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
