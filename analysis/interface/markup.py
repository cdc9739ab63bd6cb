"""Tables for a paper, in Markdown or LaTeX, with values such as 1.333(12). Text stays text."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from episweep.analysis.interface.estimates import Estimate
from episweep.analysis.interface.tables import NONE, Cell, Table
from episweep.common.numbers import is_lopsided
from episweep.errors import unknown

_BRACKETS = "Brackets hold half the width of the 95% interval, in units of the last digit."
_MOST_DIGITS = 15  # significant ones
_SPECIAL = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_SPECIAL |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}
_SPECIAL |= {sign: f"${sign}$" for sign in "<>|"}
_SIGNS = {
    **{"∞": r"_\infty", "⊥": r"_\perp", "∥": r"_\parallel", "₀": "_0", "²": "^2", "³": "^3"},
    **{"±": r"\pm", "−": "-", "×": r"\times", "✗": r"\times", "…": r"\dots", "∼": r"\sim"},
}
_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"  # the Greek ones that LaTeX has names for


def as_markup(tables: Iterable[Table], format: str) -> str:
    writers = {"markdown": _markdown, "latex": _latex}
    if not isinstance(format, str) or format not in writers:
        raise unknown("format", format, writers)
    return "\n\n".join(map(writers[format], tables)) + "\n"


def concise(found: Estimate) -> tuple[str, list[int], int]:
    """The value, its margin or its two margins in units of its last digit, and a power of ten.

    Margins are rounded up, to two digits.
    """
    margins = [found.high - found.value, found.value - found.low]
    if not is_lopsided(found.value, found.low, found.high):
        margins = [max(margins)]
    size = math.floor(math.log10(max(abs(found.value), *margins)))
    last = max(math.floor(math.log10(max(margins) / 0.99)) - 1, size - _MOST_DIGITS + 1)
    power = size if last > 0 or not -4 <= size < 6 else 0
    units = [math.ceil(round(each / 10.0**last, 6)) for each in margins]
    return f"{found.value / 10.0**power:z.{max(power - last, 0)}f}", units, power


def _has_margin(cell: str) -> bool:
    return isinstance(cell, Cell) and 0 < cell.estimate.half_width < math.inf


def _parts(
    table: Table, text: Callable[[str], str], number: Callable[[str, list[int], int], str]
) -> tuple[list[list[str]], list[str]]:
    """The header and the rows, and the notes."""

    def written(cell: str) -> str:
        if isinstance(cell, Cell) and _has_margin(cell):
            return number(*concise(cell.estimate)) + text(cell.mark)
        return "–" if cell == NONE else text(cell)

    columns = [*table.labels.items(), *table.figures.items()] if table.figures else []
    rows = zip(*([text(name), *map(written, cells)] for name, cells in columns), strict=True)
    has_margins = any(_has_margin(cell) for _, cells in columns for cell in cells)
    notes = [*table.notes, _BRACKETS] if has_margins else table.notes
    return list(map(list, rows)), list(map(text, notes))


def _markdown(table: Table) -> str:
    def text(plain: str) -> str:
        return re.sub(r"[\\`*_\[\]<>&!~|#$]", r"\\\g<0>", " ".join(plain.split()))

    def number(value: str, units: list[int], power: int) -> str:
        margin = f"+{units[0]}/-{units[1]}" if units[1:] else units[0]
        return f"{value}({margin})" + (f"e{power}" if power else "")

    rows, notes = _parts(table, text, number)
    lines = [f"| {' | '.join(row)} |" for row in rows]
    lines[1:1] = [f"|{' ---: |' * len(row)}" for row in rows[:1]]
    return "\n\n".join(filter(None, [f"**{text(table.title)}**", "\n".join(lines), *notes]))


def _latex(table: Table) -> str:
    """It needs no package."""

    def number(value: str, units: list[int], power: int) -> str:
        margin = f"^{{+{units[0]}}}_{{-{units[1]}}}" if units[1:] else units[0]
        return f"${value}({margin})" + (f" \\times 10^{{{power}}}$" if power else "$")

    rows, notes = _parts(table, _latex_text, number)
    caption = " ".join([f"{_latex_text(table.title)}.", *(f"{n.rstrip('.')}." for n in notes)])
    if not rows:
        return f"% {caption}"
    header, *body = (f"    {' & '.join(row)} \\\\".replace("–", "--") for row in rows)
    tabular = [f"  \\begin{{tabular}}{{{'r' * len(rows[0])}}}", r"    \hline", header]
    tabular += [r"    \hline", *body, r"    \hline", r"  \end{tabular}"]
    return "\n".join(
        [r"\begin{table}", r"  \centering", f"  \\caption{{{caption}}}", *tabular, r"\end{table}"]
    )


def _latex_text(plain: str) -> str:
    def written(found: re.Match[str]) -> str:
        if found["power"]:  # a law, such as I ~ t^μ
            return f"$\\sim t^{{{''.join(map(_in_maths, found['power']))}}}$"
        if found["subscript"]:
            return "$d_f$"
        if maths := _in_maths(found[0]):
            return f"${maths}$"
        return _SPECIAL.get(found[0], found[0])

    pattern = r"~ t\^(?P<power>−?[α-ω])|(?P<subscript>\bd_f\b)|."
    return re.sub(r"(?<!\\)\$\$", "", re.sub(pattern, written, " ".join(plain.split())))


def _in_maths(sign: str) -> str:
    """Empty if it needs no formula."""
    name = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if not name:
        return _SIGNS.get(sign, "")
    letter = name[2].lower().replace("lamda", "lambda")
    if name[1] == "CAPITAL":
        return f"\\{letter.title()}" if sign in _CAPITALS else ""
    return "o" if letter == "omicron" else f"\\{letter}"
