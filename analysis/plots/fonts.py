"""Finds installed fonts for the letters that matplotlib's own lack, such as Japanese ones."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.legend import Legend
from matplotlib.text import Text

from episweep.analysis.plots.text import FORMULA
from episweep.analysis.plots.ticks import Names
from episweep.errors import warn

_EAST_ASIAN = ("CJK", "HIRAGANA", "KATAKANA", "HANGUL", "IDEOGRAPHIC", "FULLWIDTH", "HALFWIDTH")
_BOXES = "Last Resort"  # a font that has a box for every letter
_REGULAR = 400
_noted: set[str] = set()  # so that the figures of one report give one note


def find_fonts(drawn: Figure | Axes) -> None:
    """Gives each text the fonts that it needs. For letters that no font has, there is a note."""
    axes = drawn.axes if isinstance(drawn, Figure) else [drawn]
    texts = [text for each in {drawn, *axes} for text in _texts_of(each)]
    named = {
        axis: "".join(names.texts)
        for ax in axes
        for axis in (ax.xaxis, ax.yaxis)
        if isinstance(names := axis.get_major_formatter(), Names)
    }
    if not (lacking := _lacking("".join([*(text.get_text() for text in texts), *named.values()]))):
        return
    found, lost = _families_with(lacking)
    families = [*rcParams["font.family"], *found]
    for text in texts:
        if found and lacking.intersection(text.get_text()):
            # A line with a formula has the formula's fonts alone, and few fonts have a bold face.
            lines = re.sub(f" ?({FORMULA}) ?", r"\n\1\n", text.get_text()).split("\n")
            text.set(text="\n".join(filter(None, lines)), family=families, weight="normal")
    for axis, names_text in named.items():
        if lacking.intersection(names_text):
            axis.set_tick_params(labelfontfamily=families)
    if lost - _noted:
        _noted.update(lost)
        warn(_what_to_install(sorted(lost)))


def _texts_of(drawn: Any) -> Iterator[Text]:
    """Without those of ticks, which matplotlib would have to make first."""
    if isinstance(drawn, Axes):
        yield from (drawn.xaxis.label, drawn.yaxis.label)
        for inset in drawn.child_axes:
            yield from _texts_of(inset)
    for child in drawn.get_children():
        if isinstance(child, Text):
            yield child
        elif isinstance(child, Legend):
            yield from (child.get_title(), *child.get_texts())


def _lacking(text: str) -> set[str]:
    """The letters that the fonts of matplotlib's settings do not have."""
    letters = {each for each in set(text) if not each.isascii() and each.isprintable()}
    for family in rcParams["font.family"] if letters else ():
        font = font_manager.get_font(font_manager.findfont(FontProperties(family=[family])))
        letters -= _held(font, letters)
    return letters


def _held(font: FT2Font, letters: set[str]) -> set[str]:
    return {each for each in letters if font.get_char_index(ord(each))}


def _families_with(letters: set[str]) -> tuple[list[str], set[str]]:
    """Few families that have these letters between them, and the letters that none has."""
    manager = font_manager.fontManager
    found, lost = _chosen(manager.ttflist, letters)
    if lost:  # matplotlib lists the installed fonts only once, when it is first used
        for path in set(font_manager.findSystemFonts()) - {each.fname for each in manager.ttflist}:
            with suppress(OSError, RuntimeError):  # damaged, or of bitmaps
                manager.addfont(path)
        found, lost = _chosen(manager.ttflist, letters)
    return found, lost


def _chosen(fonts: Iterable[FontEntry], letters: set[str]) -> tuple[list[str], set[str]]:
    held: dict[str, set[str]] = {}
    for entry in sorted(fonts, key=_preference):
        if entry.name not in held and not entry.name.startswith(_BOXES):
            with suppress(OSError, RuntimeError):  # it has been removed since
                held[entry.name] = _held(FT2Font(entry.fname), letters)
            if held.get(entry.name) == letters:
                return [entry.name], set()
    found, lost = [], set(letters)
    while held and lost & held[best := max(held, key=lambda name: len(held[name] & lost))]:
        found.append(best)
        lost -= held[best]
    return found, lost


def _preference(font: FontEntry) -> tuple[Any, ...]:
    """Upright, regular, TrueType as a PDF wants it, and without serifs like the rest."""
    is_sans = any(word in font.name for word in ("Sans", "Gothic", "Hei"))
    is_truetype = font.fname.lower().endswith(".ttf")
    return font.style != "normal", font.weight != _REGULAR, not is_truetype, not is_sans, font.name


def _what_to_install(letters: list[str]) -> str:
    letters = [each for each in letters if each.isalpha()] or letters
    is_east_asian = any(unicodedata.name(each, "").startswith(_EAST_ASIAN) for each in letters)
    font, package = ("Noto Sans CJK", "cjk") if is_east_asian else ("one of Noto's", "core")
    shown = " ".join(letters[:6]) + (" …" if letters[6:] else "")
    return (
        f"No installed font has {shown}, so figures show boxes for those. Install a font that has "
        f"them, such as {font} (fonts-noto-{package} on Debian and Ubuntu), and draw again."
    )
