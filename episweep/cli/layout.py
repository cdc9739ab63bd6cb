"""Fits text and tables to a width. Lines break only at spaces, so no word or number is cut."""

import re
from dataclasses import dataclass

from rich.cells import cell_len

_GAP = "  "
_NARROWEST = 16  # text is not wrapped to less
_MARKS = "note"  # the column that points to footnotes
# What stays on one line: `a command`, 1.2 ± 0.3, 0.9 (0.8 to 1.0), T = 0.1 and close [1].
_PHRASE = re.compile(
    r"(?:`[^`]*`|\S| (?=[±=] |\[\d)|(?<= [±=]) |(?<=\d) (?=(?:to |\()-?\d)|(?<=\d to) (?=-?\d))+"
)


class Verbatim(str):
    """A path or a link, which is not broken even at its spaces."""


def wrapped(text: str, width: int, start: str = "", indent: str = "") -> list[str]:
    """The first line begins with `start`, and the others with `indent`.

    Only a word that is wider than a line sticks out.
    """
    lines, is_bare = [start], True
    for word in _words(text, width - len(indent)):
        longer = lines[-1] + ("" if is_bare else " ") + word
        if cell_len(longer) <= width or (is_bare and cell_len(start) <= len(indent)):
            lines[-1] = longer
        else:
            lines.append(indent + word)
        is_bare = False
    return [line.rstrip() for line in lines]


def _words(text: str, width: float = float("inf")) -> list[str]:
    """A phrase counts as one, unless no line could hold it."""
    if isinstance(text, Verbatim):
        return [text]
    words: list[str] = []
    for phrase in _PHRASE.findall(text):
        words += [phrase] if cell_len(phrase) <= width or "`" in phrase else phrase.split()
    return words


@dataclass
class _Column:
    name: str
    cells: list[str]

    def __post_init__(self) -> None:
        texts = [self.name, *self.cells]
        self.widest = max(map(cell_len, texts))
        self.narrowest = min(self.widest, _NARROWEST)
        if self.widest > _NARROWEST:
            words = [word for text in texts for word in _words(text)]
            self.narrowest = max([_NARROWEST, *map(cell_len, words)])


def table_lines(
    labels: dict[str, list[str]], figures: dict[str, list[str]], width: int, left: bool = False
) -> list[str]:
    """A table with its columns flush right, or `left`.

    If it is too wide, its long texts are wrapped. If that is not enough, it is cut into parts
    that each repeat the labels. Labels that leave no room for that go above their rows.
    """
    beside = [_Column(*each) for each in labels.items()]
    marks = [_Column(*each) for each in figures.items() if each[0] == _MARKS]
    columns = [_Column(*each) for each in figures.items() if each[0] != _MARKS]
    if not columns:
        return []
    widest = max(_needed([each]) for each in columns)
    wanted = min(_needed(columns), max(widest, width // 3))
    above: list[_Column] = []
    while beside and _needed([*beside, *marks]) + len(_GAP) + wanted > width:
        above.append(beside.pop(0))
    parts: list[list[_Column]] = []
    for column in columns:
        if not parts or _needed([*beside, *parts[-1], column, *marks]) > width:
            parts.append([])
        parts[-1].append(column)
    blocks = (_part([*beside, *part, *marks], above, width, left) for part in parts)
    return [line for block in blocks for line in ["", *block]][1:]


def _needed(columns: list[_Column]) -> int:
    return _total([column.narrowest for column in columns])


def _total(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _part(columns: list[_Column], above: list[_Column], width: int, left: bool) -> list[str]:
    widths = _shared_out(columns, width)

    def row(cells: list[str]) -> list[str]:
        stacks = [
            [cell] if cell_len(cell) <= room else wrapped(cell, room)
            for cell, room in zip(cells, widths, strict=True)
        ]
        return [
            _GAP.join(
                _padded("".join(stack[k : k + 1]), room, left or room < column.widest)
                for stack, room, column in zip(stacks, widths, columns, strict=True)
            ).rstrip()
            for k in range(max(map(len, stacks)))
        ]

    lines = [*row([column.name for column in columns]), "─" * min(_total(widths), width)]
    last = ""
    for k in range(len(columns[0].cells)):
        heading = ", ".join(f"{column.name} = {column.cells[k]}" for column in above)
        if heading != last:
            lines += wrapped(f"{heading}:", width)
        lines += row([column.cells[k] for column in columns])
        last = heading
    return lines


def _shared_out(columns: list[_Column], width: int) -> list[int]:
    """The widest columns that can be wrapped give way first."""
    for limit in range(width, -1, -1):
        widths = [max(column.narrowest, min(column.widest, limit)) for column in columns]
        if _total(widths) <= width:
            break
    return widths


def _padded(text: str, width: int, left: bool) -> str:
    padding = " " * (width - cell_len(text))
    return text + padding if left else padding + text
