"""Reads numbers as people write them: 1234.5, 1,234.5, 1.234,5 or 1 234."""

import re

import numpy as np
import pandas as pd

from episweep.analysis.readers.tables.names import option
from episweep.errors import EpisweepError, warn

_GAP = r"(?i)|#?n[./]?[ad]\.?|nan|null|none|missing|unknown|k\.a\.|[-–—.…:?]+"
_WITHHELD = r"(?i)[<≤] ?\d+|\*+|x|suppressed"
_SPACE = "[ '’\u00a0\u202f\u2009]"
_PER_CENT = "% \u00a0\u202f"
_FOOTNOTE = r"[*†‡]+$"


def _pattern(decimal: str, group: str) -> str:
    # Groups of two are India's lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    spaced = rf"[1-9]\d{{0,2}}(?:{_SPACE}\d{{3}})+"
    whole = rf"(?:(?:\d+|{grouped}|{spaced})(?:{decimal}\d*)?|{decimal}\d+)"
    return rf"[-+−]?{whole}(?:[eE][-+]?\d+)?[*†‡]*"


_WITH = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_NUMBER = re.compile("|".join(_WITH.values()), re.ASCII)


class UnclearMark(EpisweepError):
    """A comma or a point could separate decimals or thousands."""


def is_number(cell: str) -> bool:
    return len(cell) < 40 and _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return bool(re.fullmatch(_GAP, cell) or re.fullmatch(_WITHHELD, cell))


def are_numbers(sample: list[str]) -> bool:
    filled = [cell for cell in sample if not is_gap(cell)]
    return 2 * sum(map(is_number, filled)) >= max(len(filled), 1)


def are_percentages(sample: list[str]) -> bool:
    filled = [cell for cell in sample if not is_gap(cell)]
    return any(cell.endswith("%") for cell in filled) and are_numbers(
        [c.rstrip(_PER_CENT) for c in filled]
    )


def parse_counts(
    cells: pd.Series, decimal: str | None, separator: str, others: list[str]
) -> np.ndarray:
    """The cells as floats, NaN in a gap. The index is their row; `others` samples the file."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct)
    withheld = texts.str.fullmatch(_WITHHELD)
    if count := withheld.to_numpy()[codes].sum():
        warn(f"{count:,} withheld counts, such as {texts[withheld].iloc[0]!r}, are read as gaps.")
    written = texts[~(withheld | texts.str.fullmatch(_GAP))]
    if written.str.endswith("%").any():
        written = _without_per_cent(written, str(cells.name))
    fits = {mark: written.str.fullmatch(_WITH[mark]) for mark in decimal or _WITH}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    if not fits[mark].all():
        bad = written[~fits[mark]].iloc[0]
        raise EpisweepError(
            f"Row {cells.index[cells == bad][0]}: {bad[:60]!r} in {cells.name!r} is not a number"
            + (f" with the decimal mark {mark!r}" if is_number(bad) else "")
            + ". Correct or empty that cell, or choose another column."
        )
    marked = written.str.contains("[.,]")
    if not decimal and marked.any() and all(fit.all() for fit in fits.values()):
        mark = _decimal_mark(written[marked], written[~marked], separator, others)
    return _floats(written, mark).reindex(texts.index).to_numpy()[codes]


def _without_per_cent(texts: pd.Series, name: str) -> pd.Series:
    if not texts.str.contains("%$|^0$").all():
        raise EpisweepError(f"Only some numbers in {name!r} have a per cent sign. Write all alike.")
    example = texts[texts != "0"].iloc[-1]
    warn(f"Per cents are read as they are written: {example} as {example.rstrip(_PER_CENT)}.")
    return texts.str.rstrip(_PER_CENT)


def _floats(texts: pd.Series, decimal: str) -> pd.Series:
    plain = texts.str.replace(f"{_SPACE}|{_FOOTNOTE}|[{_other(decimal)}]", "", regex=True)
    return plain.str.replace(",", ".").str.replace("−", "-").astype(float)


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _decimal_mark(marked: pd.Series, whole: pd.Series, separator: str, others: list[str]) -> str:
    """The decimal mark of a column in which every mark has three digits after it, as in 1.234."""
    example = marked.iloc[0]
    seen = "," if "," in example else "."
    largest = _floats(whole, ".").abs().max() if len(whole) else 0
    if marked.str.contains(seen, regex=False).all():
        if 100 <= largest < 1000 and 20 * _floats(marked, seen).abs().min() < largest:
            return _other(seen)  # 870, 990, 1.234: the marks begin where the thousands do
        shown = {
            mark
            for cell in filter(is_number, others)
            for mark in _WITH
            if not re.fullmatch(_WITH[_other(mark)], cell)
        }
        if len(shown) == 1:
            return shown.pop()
        if separator == "," and (seen == "," or largest >= 1000 or whole.empty):
            if seen == "." and whole.empty:
                warn(f"The point in {example} is read as a decimal mark; see {option('decimal')}.")
            return "."
    raise UnclearMark(
        f"The mark in {example!r} could separate decimals or thousands. "
        f"Give the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    )
