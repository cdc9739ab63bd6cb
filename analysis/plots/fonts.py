"""Finds installed fonts for the letters that matplotlib's own lack, such as Japanese ones."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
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

# By how the Unicode names of its letters begin: a TrueType font for a script, its package on
# Debian, and the variant of a font such as Noto Sans CJK that has the script's own forms.
_SCRIPTS = {
    ("HIRAGANA", "KATAKANA"): ("IPAGothic", "fonts-ipafont-gothic", " JP"),
    ("HANGUL",): ("NanumGothic", "fonts-nanum", " KR"),
    ("CJK",): ("WenQuanYi Micro Hei", "fonts-wqy-microhei", " SC"),
}
_OTHER_SCRIPT = ("Noto Sans", "fonts-noto-core", "Noto Sans")
_POSTSCRIPT = "_episweep_postscript_fonts"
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
    found, lost = _fonts_with(lacking)
    families = [*rcParams["font.family"], *(font.name for font in found)]
    postscript = vars(drawn).setdefault(_POSTSCRIPT, set())
    postscript |= {font.name for font in found if not _is_truetype(font.fname)}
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


def postscript_fonts_in(figure: Figure) -> list[str]:
    """Those that were found for it, and that a PDF cannot hold as TrueType."""
    return sorted(vars(figure).get(_POSTSCRIPT, ()))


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


def _held(font: FT2Font, letters: Iterable[str]) -> set[str]:
    return {each for each in letters if font.get_char_index(ord(each))}


def _fonts_with(letters: set[str]) -> tuple[list[FontEntry], set[str]]:
    """Few fonts that have these letters between them, and the letters that none has."""
    manager = font_manager.fontManager
    found, lost = _chosen(manager.ttflist, letters)
    if lost:  # matplotlib lists the installed fonts only once, when it is first used
        for path in set(font_manager.findSystemFonts()) - {each.fname for each in manager.ttflist}:
            with suppress(OSError, RuntimeError):  # damaged, or of bitmaps
                manager.addfont(path)
        found, lost = _chosen(manager.ttflist, letters)
    return found, lost


def _chosen(fonts: Iterable[FontEntry], letters: set[str]) -> tuple[list[FontEntry], set[str]]:
    wanted, variant = frozenset(letters), _script_of(letters)[2]
    held = {font: _held_by(font.fname, wanted) for font in fonts if _BOXES not in font.name}

    def preference(font: FontEntry) -> tuple[Any, ...]:
        """The most letters; then upright, regular, fit for a PDF, and without serifs."""
        is_sans = any(word in font.name for word in ("Sans", "Gothic", "Hei"))
        merits = [font.style == "normal", font.weight == _REGULAR, _is_truetype(font.fname)]
        merits += [is_sans, variant in font.name]
        return len(held[font] & lost), merits, -len(font.name), font.name

    found, lost = [], set(letters)
    while useful := [font for font in held if held[font] & lost]:
        found.append(max(useful, key=preference))
        lost -= held[found[-1]]
    return found, lost


@lru_cache(maxsize=10_000)
def _held_by(file: str, letters: frozenset[str]) -> set[str]:
    try:
        return _held(FT2Font(file), letters)
    except (OSError, RuntimeError):  # it has been removed since matplotlib listed it
        return set()


@cache
def _is_truetype(file: str) -> bool:
    """The tables of a font, or of the first in a collection, are listed at its start."""
    with Path(file).open("rb") as stream:
        return b"glyf" in stream.read(1024)


def _script_of(letters: Iterable[str]) -> tuple[str, str, str]:
    names = [unicodedata.name(each, "") for each in letters]
    used = (font for start, font in _SCRIPTS.items() if any(n.startswith(start) for n in names))
    return next(used, _OTHER_SCRIPT)


def _what_to_install(letters: list[str]) -> str:
    letters = [each for each in letters if each.isalpha()] or letters
    font, package, _ = _script_of(letters)
    shown = " ".join(letters[:6]) + (" …" if letters[6:] else "")
    return (
        f"No installed font has {shown}, so figures show boxes for those. Install a font that has "
        f"them, such as {font} ({package} on Debian and Ubuntu), and draw again."
    )
