"""Users' names and values as matplotlib's text: escaped, told apart, and wrapped to fit."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import Any

from matplotlib.text import Text

_LONGEST = 240  # characters; no figure has room for more
USUAL_DIGITS, _TYPED_DIGITS, _ALL_DIGITS = 4, 7, 17
FORMULA = r"(?<!\\)\$(?:\\\$|[^$])+\$"
_PIECE = re.compile(rf"\\\$|{FORMULA}|.")  # what a line must not break within
_SIGNS = ("= ", "± ")  # which stay with what is on either side
_NUMBER = re.compile(r"[-+±(]?[\d.,]+(e[-+]?\d+)?\W*")


def shortened(text: object, longest: int) -> str:
    shown = " ".join(str(text).split())
    if len(shown) > longest:  # long names often differ only in how they end
        end = longest // 3
        return f"{shown[: longest - end - 1]}…{shown[-end:]}"
    return shown


def plain(text: object) -> str:
    """A user's text as text, and never as a formula."""
    shown = shortened(text, _LONGEST)
    # matplotlib leaves a label out of the legend if it begins with an underscore.
    return (f" {shown}" if shown.startswith("_") else shown).replace("$", r"\$")


def value_texts(values: Iterable[Any], digits: int = USUAL_DIGITS) -> dict[Any, str]:
    """A text for each value, and no two alike. Numbers get at least so many digits."""
    distinct = list(dict.fromkeys(values))
    floats = [each for each in distinct if isinstance(each, float)]
    if all(float(f"{each:.{_TYPED_DIGITS}g}") == each for each in floats):
        digits = max(digits, _TYPED_DIGITS)
    while digits < _ALL_DIGITS and len({f"{each:.{digits}g}" for each in floats}) < len(floats):
        digits += 1
    texts = [_value_text(each, digits) for each in distinct]
    if len(set(texts)) < len(texts):  # they differ only in spaces, or in what is cut
        texts = [f"({number}) {text}" for number, text in enumerate(texts, 1)]
    return dict(zip(distinct, texts, strict=True))


def _value_text(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return f"{value:,}" if type(value) is int and value > 9999 else plain(value)


def ems(text: str) -> float:
    """About how wide its longest line is, in units of the font's size. Measuring takes long."""
    return max(sum(map(_ems_of_piece, _PIECE.findall(line))) for line in text.split("\n"))


@cache
def _ems_of_piece(piece: str) -> float:
    if piece == r"\$":
        return 0.64
    if piece[1:]:
        return 0.55 * len(re.sub(r"[${}^_ ]", "", re.sub(r"\\[a-z]+", "x", piece)))
    if piece in "mwMW%@=±<>+…" or _is_wide(piece):
        return 1.0
    if piece in " fijlrtI.,:;'()-/":
        return 0.36
    return 0.72 if piece.isupper() else 0.62


def longest_word(text: str) -> float:
    """In ems. A line may end after any letter of Chinese or Japanese."""
    spaced = (f"{each} " if _is_wide(each) else each for each in text.replace("\n", ""))
    return max(map(ems, "".join(spaced).split()), default=0)


def _is_wide(letter: str) -> bool:
    return unicodedata.east_asian_width(letter) in ("W", "F")


def wrapped(text: str, width: float) -> str:
    """In lines of so many ems. No number or formula is broken, and a word only if it must be.

    Nothing is added but line ends, so that it can be wrapped again.
    """
    if ems(text := text.replace("\n", "")) <= width:
        return text
    lines, used = [""], 0.0
    for part in _parts(text, width):
        if lines[-1].strip() and part.strip() and used + ems(part.rstrip()) > width:
            lines, used = [*lines, ""], 0
        lines[-1] += part
        used += ems(part)
    return "\n".join(lines)


def _parts(text: str, width: float) -> list[str]:
    """Words with the space after them, or the pieces of one that is too wide."""
    words: list[list[str]] = [[]]
    for piece in _PIECE.findall(text):
        words[-1].append(piece)
        if piece == " ":
            words.append([])
    parts: list[str] = []
    for pieces in words:
        word, before = "".join(pieces), parts[-1] if parts else ""
        is_tied = word in _SIGNS or before.endswith(_SIGNS)
        if parts and is_tied and ems((before + word).rstrip()) <= width:
            parts[-1] += word
        elif ems(word.rstrip()) <= width or _NUMBER.fullmatch(word):
            parts.append(word)
        else:
            parts += pieces
    return parts


def em_of(text: Text) -> float:
    """The size of its font, in inches."""
    return float(text.get_fontsize()) / 72


def wrap(text: Text, inches: float) -> None:
    text.set_text(wrapped(text.get_text(), inches / em_of(text)))
