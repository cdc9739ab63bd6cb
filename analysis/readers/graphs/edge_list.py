"""Reads an edge list. Whatever could be read in two ways is refused or warned of, by line."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from episweep.common.text import read_text
from episweep.errors import EpisweepError, warn

LARGEST_FILE = 256 * 10**6  # bytes; some 15 million edges

_NUMBER = r"^[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?$"
_NO_EDGE = r'^([#%]|"[#%]\s|sep=.?$|[\s,;"]*$)'
_THING = "(?:node|vertex|id|person|name|user|agent|individual|contact)*"
_HEADINGS = [
    re.compile(f"{_THING}(?:{pattern}){_THING}")
    for pattern in ("source|src|from|ego", "target|dst|dest|destination|to|alter")
]
_NUMBERED = [re.compile(f"(?=..){_THING}[{marks}]") for marks in ("1aiu", "2bjv")]
_LETTERS = [["a", "b"], ["i", "j"], ["u", "v"], ["x", "y"]]
_PANDAS = ["0", "1"]  # its names for columns that were given none
_PANDAS_LINE = r'[0" ]+[,;\t|][1" ]+([,;\t|][2" ]+)?'  # networkx writes its first edge as 0 1
_NAME_THEM = "Start the file with a header that names the two columns source and target."
_HEADER_OR_EDGE = f"this could be a header or an edge, as neither name recurs. {_NAME_THEM}"


@dataclass(frozen=True)
class _Lines:
    """The lines that are neither blank nor comments, with their numbers in the file."""

    path: Path
    text: pa.Array
    numbers: np.ndarray

    def about(self, row: int, problem: str) -> str:
        return f"{self.path}, line {self.numbers[row]} ({self.text[row].as_py()!r:.60}): {problem}"

    def refuse(self, bad: pa.Array | np.ndarray, problem: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            raise EpisweepError(self.about(rows[0], problem))


def read_edge_list(path: Path) -> tuple[np.ndarray, list[str]]:
    """Each edge as two positions in the list of names, and that list."""
    lines = _lines(path)
    rows = _split(lines)
    widths = pc.list_value_length(rows).to_numpy()
    lines.refuse(
        widths < 2,
        f"an edge needs two nodes, separated as on line {lines.numbers[0]}. "
        "Start a title or a remark with #.",
    )
    named = _named_columns(rows[0].as_py())
    if named:
        lines.refuse(widths > widths[0], "it has more columns than the header.")
        lines.refuse(widths <= max(named), "it has fewer columns than the header.")
    else:
        lines.refuse(widths != widths[0], f"the first line has {widths[0]} columns, but not this.")
    a, b = (_column(rows, i) for i in named or (0, 1))
    for column in (a, b):
        lines.refuse(pc.equal(column, ""), "a node's name is empty. Fill it in or drop the line.")
    skipped = int(_has_header(lines, a, b, bool(named)))
    if skipped == len(rows):
        raise EpisweepError(f"{path} has a header, but no edges.")
    if widths[0] > 2 and not (named and skipped):
        _accept_only_weights(lines, rows, skipped)
    coded = pa.concat_arrays([a[skipped:], b[skipped:]]).dictionary_encode()
    _warn_of_lookalikes(path, coded.dictionary)
    return coded.indices.to_numpy().reshape(2, -1).T, coded.dictionary.to_pylist()


def _lines(path: Path) -> _Lines:
    content = read_text(path, LARGEST_FILE).rstrip("\x1a")
    if "\0" in content:
        raise EpisweepError(f"{path} is not text. Save the edge list as CSV.")
    text = pc.utf8_rtrim_whitespace(pc.split_pattern(pa.array([content]), "\n").flatten())
    text = pc.utf8_ltrim(text, " \xa0\ufeff")  # a leading tab is an empty cell
    kept = pc.invert(pc.match_substring_regex(pc.utf8_ltrim_whitespace(text), _NO_EDGE))
    lines = _Lines(path, text.filter(kept), np.flatnonzero(kept) + 1)
    if not len(lines.text):
        raise EpisweepError(f"{path} has no edges. Give two nodes a line, such as 1,2.")
    text = lines.text
    if "{" in content:  # the attributes that networkx writes
        if re.search(r"'weight': (?!1(\.0)?[,}])", content):
            warn(f"{path}: weights are ignored.")
        text = pc.replace_substring_regex(text, r"[\s,;]\{('.*)?\}$", "")
    if pc.any(pc.match_substring_regex(text, "[#%]")).as_py():
        text = pc.replace_substring_regex(text, r'\s+#\s[^",;\t]*$', "")
        lines.refuse(
            pc.match_substring_regex(text, r'^[^"]*(([,;\t|]\s*)|^[^,;\t|"]* )[#%][^,;\t|]*$'),
            "is that a name or a remark? Lines that start with # or % are remarks, so put such "
            "names in double quotes throughout. Put a space after the # of a remark.",
        )
    return _Lines(path, pc.utf8_rtrim(text, ",; \t"), lines.numbers)


def _split(lines: _Lines) -> pa.Array:
    """The cells of each line. The first line decides what separates them."""
    unquoted = re.sub(r'"[^"]*"', "x", lines.text[0].as_py())
    separator = next((mark for mark in "\t;,|" if mark in unquoted), " ")
    if not pc.any(pc.match_substring(lines.text, '"')).as_py():
        if separator == " " or (separator == "\t" and _only_numbers(lines.text)):
            return pc.utf8_split_whitespace(pc.utf8_ltrim_whitespace(lines.text))
        return pc.split_pattern(lines.text, separator)
    cell = f'("[^"{separator}]*"|[^"{separator}]*)'
    needless = pc.match_substring_regex(lines.text, f"^{cell}([{separator}]{cell})*$")
    if separator != " " and pc.all(needless).as_py():  # far quicker than the csv module
        return pc.split_pattern(pc.replace_substring(lines.text, '"', ""), separator)
    rows: list[list[str]] = []
    text = pc.replace_substring_regex(lines.text, f'" +([{separator}])', r'"\1').to_pylist()
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                raise csv.Error
            rows.append(row)
    except csv.Error:
        raise EpisweepError(lines.about(len(rows), "its quotes do not pair up.")) from None
    return pa.array(rows)


def _only_numbers(text: pa.Array) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, r"^\s*\d+\s+\d+$")).as_py())


def _column(rows: pa.Array, index: int) -> pa.Array:
    cells = pc.utf8_trim_whitespace(pc.list_element(rows, index))
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()])


def _named_columns(cells: list[str]) -> tuple[int, int] | None:
    """Where the two nodes are, if these cells read like a header."""
    words = [_word(cell) for cell in cells]
    if words == ["", *_PANDAS]:  # above its index
        return 1, 2
    for patterns in (_HEADINGS, _NUMBERED):
        a, b = ([i for i, word in enumerate(words) if each.fullmatch(word)] for each in patterns)
        if len(a) == len(b) == 1:
            return a[0], b[0]
    return None


def _has_header(lines: _Lines, a: pa.Array, b: pa.Array, named: bool) -> bool:
    first = [a[0].as_py(), b[0].as_py()]
    if first == _PANDAS:
        return named or _is_pandas_header(lines, a[1:], b[1:])
    if all(re.match(_NUMBER, name) for name in first):
        return False
    copies = pc.and_(pc.equal(a, first[0]), pc.equal(b, first[1]))
    others = pa.concat_arrays([each.filter(pc.invert(copies)) for each in (a, b)]).unique()
    recurs = pc.any(pc.is_in(others, pa.array(first))).as_py()
    shapes = pa.array([re.sub(r"\d+", "0", name) for name in first])
    alike = pc.all(pc.is_in(shapes, pc.replace_substring_regex(others, r"\d+", "0"))).as_py()
    if named and _HEADINGS[0].fullmatch(_word(first[0])):
        pass  # no one calls two people source and target
    elif recurs or (not named and (alike or not len(others))):
        return False
    elif alike or not (named or _only_words_above_numbers(first, others)):
        raise EpisweepError(lines.about(0, _HEADER_OR_EDGE))
    elif not named and [name.casefold() for name in first] not in _LETTERS:
        warn(lines.about(0, f"read as a header. {_NAME_THEM}"))
    again = np.array(copies)
    again[0] = False
    lines.refuse(again, "the header appears again. Remove this line.")
    return True


def _is_pandas_header(lines: _Lines, a: pa.Array, b: pa.Array) -> bool:
    """Whether a first line 0,1 is one, given the nodes below it. It is also a common first edge."""
    firsts = [pc.is_in(column, pa.array(_PANDAS)) for column in (a, b)]
    recurs_as_edge = pc.any(pc.and_(pc.and_(*firsts), pc.not_equal(a, b))).as_py()
    if not len(a) or recurs_as_edge or not re.fullmatch(_PANDAS_LINE, lines.text[0].as_py()):
        return False
    if not pc.any(pc.match_substring_regex(pa.concat_arrays([a, b]), _NUMBER)).as_py():
        warn(lines.about(0, f"read as a header. {_NAME_THEM}"))
        return True
    if not pc.any(pc.or_(*firsts)).as_py():
        raise EpisweepError(lines.about(0, _HEADER_OR_EDGE))
    warn(lines.about(0, f"read as an edge, but pandas writes such a header. {_NAME_THEM}"))
    return False


def _only_words_above_numbers(first: list[str], others: pa.Array) -> bool:
    return _all_numbers(others) and not any(re.match(_NUMBER, name) for name in first)


def _word(cell: str) -> str:
    return re.sub(r"[\s_.-]", "", cell.casefold())


def _all_numbers(cells: pa.Array) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, _NUMBER)).as_py())


def _accept_only_weights(lines: _Lines, rows: pa.Array, skipped: int) -> None:
    if len(rows[0]) > 3 or not _all_numbers(_column(rows, 2)[skipped:]):
        raise EpisweepError(lines.about(0, f"which two columns are the nodes? {_NAME_THEM}"))
    problem = f"the third column is taken for weights, and ignored. {_NAME_THEM}"
    warn(lines.about(0, problem))


def _warn_of_lookalikes(path: Path, names: pa.Array) -> None:
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKC")), ".")
    plain = pc.replace_substring_regex(plain, r"^\+?0*(\d+?)(\.0*)?$", r"\1")
    if len(plain.unique()) < len(names):
        counts = plain.value_counts()
        twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
        a, b = names.filter(pc.equal(plain, twice)).to_pylist()[:2]
        warn(f"{path}: {a!r} and {b!r} are read as two different nodes.")
