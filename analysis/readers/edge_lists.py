"""Reads an edge list. Whatever could be read in two ways is refused or warned of, by line."""

import csv
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from episweep.analysis.readers import weights
from episweep.analysis.readers.weights import NO_WEIGHTS, NUMBER, Weights
from episweep.errors import EpisweepError, unknown, warn

Pair = tuple[int, int]

_KONECT = r"\s*%\s*(sym|asym|bip)\s+\w+"
_NO_EDGE = r'^([#%]|"[#%]\s|sep=.?$|[\s,;"]*$)'
_PANDAS_LINE = r'[0" ]+[,;\t|][1" ]+([,;\t|][2" ]+)?'  # networkx writes its first edge as 0 1
_NAME_THEM = "Start the file with a header that names the two columns source and target."
_CHOOSE_THEM = "To choose the nodes' columns, give FILE:A:B, with their names or numbers from 1."
_HEADER_OR_EDGE = f"this could be a header or an edge, as neither name recurs. {_NAME_THEM}"
_CHOOSE_WEIGHTS = (
    "To choose the weights' column, give FILE:W or FILE:A:B:W, with its name, its number from 1, "
    f"or {NO_WEIGHTS}."
)
_ATTRIBUTES = r"[\s,;]\{('.*)?\}$"  # as networkx writes them
_SPACED_WITH_COMMA = r"^[^\s,]+ +[^\s,]+ +\d+(,\d+)?$"  # two nodes and a weight such as 0,5
_PANDAS = ["0", "1"]  # the names that pandas gives columns that have none
_LETTERS = [["a", "b"], ["i", "j"], ["u", "v"], ["x", "y"]]

_STAMP = r"^\d+[-/.]\d+[-/.]\d+|^\d\d?:\d\d"
_THING = "(?:node|vertex|id|person|name|user|agent|individual|contact)*"
_HEADINGS = [
    re.compile(f"{_THING}(?:{pattern}){_THING}")
    for pattern in ("source|src|from|ego|infector", "target|dst|dest|destination|to|alter|infectee")
]
_NUMBERED = [re.compile(f"(?=..){_THING}[{marks}]") for marks in ("1aiu", "2bjv")]


@dataclass(frozen=True)
class Contents:
    """What a graph file holds."""

    edges: np.ndarray
    """Rows of two positions among the names."""
    names: list[str]
    form: str
    """Such as "a GML graph"."""
    ignored: tuple[str, ...] = ()
    """What the file says beyond who meets whom."""
    advice: str = ""
    weights: Weights | None = None


@dataclass(frozen=True)
class _Lines:
    """The lines that are neither blank nor comments, with their numbers in the file."""

    path: Path
    text: pa.Array
    numbers: np.ndarray
    whole: pa.Array | None = None
    """The same with the attributes that networkx writes, if it has any."""

    def after(self, rows: int) -> "_Lines":
        whole = None if self.whole is None else self.whole[rows:]
        return _Lines(self.path, self.text[rows:], self.numbers[rows:], whole)

    def about(self, row: int, problem: str) -> str:
        return f"{self.path}, line {self.numbers[row]} ({self.text[row].as_py()!r:.60}): {problem}"

    def refuse(self, bad: pa.Array | np.ndarray, problem: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            raise EpisweepError(self.about(rows[0], problem))


def read_edge_list(content: str, path: Path, chosen: list[str], weight: str | None) -> Contents:
    """`chosen` are the nodes' two columns, by name or counted from 1, if the user gave them.

    `weight` is the weights' column, or "" to look for one, or None if no weights are wanted.
    """
    konect = re.match(_KONECT, content[:100])
    lines = _lines((content.replace("\t", " ") if konect else content).rstrip("\x1a"), path)
    if weight is None and "{" in content and re.search(r"'weight': (?!1(\.0)?[,}])", content):
        warn(f"{path}: weights are ignored.")
    rows = _split(lines, has_weights=weight is not None)
    widths = pc.list_value_length(rows).to_numpy()
    lines.refuse(
        widths < 2,
        f"an edge needs two nodes, separated as on line {lines.numbers[0]}. "
        "Start a title or a remark with #.",
    )
    first = [cell.strip() for cell in rows[0].as_py()]
    if len(first) == len(rows) > 3 and _column(rows, 0).to_pylist()[1:] == first[1:]:
        raise EpisweepError(
            f"{path} is a matrix. Give an edge a line, or save it as Matrix Market."
        )
    is_column = weight and lines.whole is None
    if weight and is_column and len(first) == 3 and not (chosen or konect or _named_columns(first)):
        [taken] = _places(lines, first, [weight])
        chosen = [str(k + 1) for k in range(3) if k != taken]
    by_name = chosen and not all(map(str.isdecimal, chosen))
    named = _chosen(lines, first, chosen) if by_name else _named_columns(first)
    if named:
        lines.refuse(widths > widths[0], "it has more columns than the header.")
    elif not (konect or chosen):
        lines.refuse(widths != widths[0], f"the first line has {widths[0]} columns, but not this.")
    given = _chosen(lines, first, chosen) if chosen else (0, 1) if konect else None
    pair, is_titled = (given or named or (0, 1)), bool(by_name or (named and len(first) > 2))
    if len(first) > 2 and not (given or named):
        pair, is_titled = _likely_columns(lines, rows, content)
    elif chosen and not is_titled and widths.min() == len(first):
        is_titled = _has_titles([_column(rows, k) for k in range(len(first))])
    is_titled |= bool(weight and is_column and not weight.isdecimal())
    lines.refuse(widths <= max(pair), "it has fewer columns than the header.")
    a, b = (_column(rows, i) for i in pair)
    for column in (a, b):
        lines.refuse(pc.equal(column, ""), "a node's name is empty. Fill it in or drop the line.")
    skipped = 0 if konect else int(_has_header(lines, a, b, bool(named), is_titled))
    if skipped == len(rows):
        raise EpisweepError(f"{path} has a header, but no edges.")
    a, b = a[skipped:], b[skipped:]
    if konect and konect[1] == "bip":  # each side is numbered from 1
        a, b = (pc.binary_join_element_wise(side, each, "") for side, each in (("a", a), ("b", b)))
    coded = pa.concat_arrays([a, b]).dictionary_encode()
    _warn_of_odd_names(path, coded.dictionary)
    edges, names = coded.indices.to_numpy().reshape(2, -1).T, coded.dictionary.to_pylist()
    has_third, found = pair == (0, 1) and len(first) == 3, None
    if konect and weight == "" and widths.max() > 2:
        weight = "3"
    if weight is not None and lines.whole is not None:
        found = _weights_in_attributes(lines.after(skipped), weight)
    elif weight is not None:
        header = first if skipped else _header_in_remark(lines, content, len(first))
        found = _weights_in_column(lines.after(skipped), rows[skipped:], header, pair, weight)
        # Two numbers and a word are no header, but an edge with a bad weight.
        is_named = header and (header[:2] == _PANDAS or not _all_match(pa.array(header[:2])))
        if not found and has_third and not (is_named or chosen):
            found = _weights_without_name(lines, rows)
    if konect:
        more = {"times": len(first) > 3} if found else {"weights and times": len(first) > 2}
        ignored = {"the edges' direction": konect[1] == "asym", **more}
        said = tuple(k for k in ignored if ignored[k])
        return Contents(edges, names, "a KONECT graph", said, weights=found)
    form = f"an edge list with the nodes in columns {pair[0] + 1} and {pair[1] + 1}"
    contents = Contents(edges, names, form, weights=found)
    if len(first) == 2 or (found and len(first) == 3):
        return contents
    if weight is not None and not found:
        return replace(contents, ignored=("the other columns",), advice=_CHOOSE_WEIGHTS)
    if given or named:
        return replace(contents, form=f"{form}, without the others")
    others = "the third column, taken for weights" if has_third else "the other columns"
    return replace(contents, ignored=(others,), advice=_CHOOSE_THEM)


def _weights_in_column(
    lines: _Lines, rows: pa.Array, header: list[str], pair: Pair, chosen: str
) -> Weights | None:
    """Those that the user chose, or else those that the header names."""
    widths = pc.list_value_length(rows).to_numpy()
    if chosen:
        [place] = _places(lines, header or [str(k + 1) for k in range(widths.max())], [chosen])
    elif name := weights.weight_name(cell for k, cell in enumerate(header) if k not in pair):
        [place] = _places(lines, header, [name])
    else:
        return None
    if place in pair:
        raise EpisweepError(
            f"Column {place + 1} of {lines.path} holds nodes, so it cannot hold the weights. "
            f"{_CHOOSE_WEIGHTS}"
        )
    lines.refuse(widths <= place, "its weight is missing. Fill it in, or drop the line.")
    values = weights.from_cells(_column(rows, place), lines.refuse)
    if header:
        return weights.named(values, "column", header[place], bool(chosen))
    return Weights(values, f"column {place + 1}")


def _weights_without_name(lines: _Lines, rows: pa.Array) -> Weights:
    values = weights.from_cells(_column(rows, 2), lines.refuse)
    cure = f"give FILE:3 if it holds weights, or FILE:1:2:{NO_WEIGHTS} if not."
    if meaning := weights.other_meaning(values):
        raise EpisweepError(f"The third column of {lines.path} looks like {meaning}. So {cure}")
    found = Weights(values, "column 3")
    return found if (values == 1).all() else found.remarking(f"It has no name, so {cure}", True)


def _weights_in_attributes(lines: _Lines, chosen: str) -> Weights | None:
    keys = pc.replace_substring_regex(lines.whole, r"^[^{]*|: [^,]*", "").unique().to_pylist()
    known = sorted({key for each in keys for key in re.findall(r"'([^']*)'", each)})
    if chosen and chosen not in known:
        raise unknown(f"attribute in {lines.path}", chosen, known[:40])
    if not (name := chosen or weights.weight_name(known)):
        if known:
            warn(f"{lines.path} has no weights. To take an attribute, give FILE:{known[0]}.")
        return None
    pattern = rf"'{re.escape(name)}': (?:np\.\w+\()?'?(?P<value>[^,')}}]*)"
    given = pc.struct_field(pc.extract_regex(lines.whole, pattern), 0).to_pylist()
    return weights.from_attributes(given, name, bool(chosen), lines.refuse)


def _chosen(lines: _Lines, first: list[str], chosen: list[str]) -> Pair:
    a, b = _places(lines, first, chosen)
    if a == b:
        raise EpisweepError(f"An edge needs two columns of {lines.path}, not {chosen[0]} twice.")
    return a, b


def _places(lines: _Lines, first: list[str], chosen: list[str]) -> list[int]:
    words = [_normalised(cell) for cell in first]
    known = [*map(str, range(1, len(first) + 1)), *(c for c in first if not c.isdecimal())]
    places = []
    for name in chosen:
        if name.isdecimal() and 1 <= int(name) <= len(first):
            places.append(int(name) - 1)
        elif not name.isdecimal() and words.count(_normalised(name)) == 1:
            places.append(words.index(_normalised(name)))
        else:
            raise unknown(f"column of {lines.path}", name, list(dict.fromkeys(known))[:40])
    return places


def _header_in_remark(lines: _Lines, content: str, width: int) -> list[str]:
    """The cells of a remark just above the first edge, if it reads like a header."""
    before = content.split("\n", lines.numbers[0])[: lines.numbers[0] - 1]
    remark = re.split(r"\s*[,;\t|]\s*| +", before[-1].strip("#% \t")) if before else []
    return remark if len(remark) == width and _named_columns(remark) else []


def _likely_columns(lines: _Lines, rows: pa.Array, content: str) -> tuple[Pair, bool]:
    """The nodes' columns among more than two, and whether the first line is a header."""
    width = len(rows[0])
    if pair := _named_columns(_header_in_remark(lines, content, width)):
        return pair, False
    columns = [_column(rows, k) for k in range(3)]
    is_titled = _has_titles(columns)
    first, second, third = (each[int(is_titled) :] for each in columns)
    if not (pair := _by_values(first, second, third, width)):
        problem = f"which two columns are the nodes? {_CHOOSE_THEM}"
        raise EpisweepError(lines.about(0, problem))
    return pair, is_titled


def _has_titles(columns: list[pa.Array]) -> bool:
    """Whether a word stands above a column of numbers."""
    return len(columns[0]) > 1 and any(
        not re.search(r"^\W*\d", each[0].as_py()) and _all_match(each[1:], r"^\W*\d")
        for each in columns
    )


def _lines(content: str, path: Path) -> _Lines:
    if "\0" in content:
        raise EpisweepError(f"{path} is not text. Save the edge list as CSV.")
    text = pc.utf8_rtrim_whitespace(pc.split_pattern(pa.array([content]), "\n").flatten())
    text = pc.utf8_ltrim(text, " \xa0\ufeff")  # a leading tab is an empty cell
    kept = pc.invert(pc.match_substring_regex(pc.utf8_ltrim_whitespace(text), _NO_EDGE))
    lines = _Lines(path, text.filter(kept), np.flatnonzero(kept) + 1)
    if not len(lines.text):
        raise EpisweepError(f"{path} has no edges. Give two nodes a line, such as 1,2.")
    text, whole = lines.text, None
    if "{" in content and pc.any(pc.match_substring_regex(text, _ATTRIBUTES)).as_py():
        text, whole = pc.replace_substring_regex(text, _ATTRIBUTES, ""), text
    if pc.any(pc.match_substring_regex(text, "[#%]")).as_py():
        text = pc.replace_substring_regex(text, r'\s+#\s[^",;\t]*$', "")
        lines.refuse(
            pc.match_substring_regex(text, r'^[^"]*(([,;\t|]\s*)|^[^,;\t|"]* )[#%][^,;\t|]*$'),
            "is that a name or a remark? Lines that start with # or % are remarks, so put such "
            "names in double quotes throughout. Put a space after the # of a remark.",
        )
    return _Lines(path, pc.utf8_rtrim(text, ",; \t"), lines.numbers, whole)


def _split(lines: _Lines, has_weights: bool) -> pa.Array:
    """The cells of each line. The first line decides what separates them."""
    unquoted = re.sub(r'"[^"]*"', "x", lines.text[0].as_py())
    separator = next((mark for mark in "\t;,|" if mark in unquoted), " ")
    if has_weights and separator == "," and _all_match(lines.text, _SPACED_WITH_COMMA):
        separator = " "
    if not pc.any(pc.match_substring(lines.text, '"')).as_py():
        if separator == " " or (separator == "\t" and _all_match(lines.text, r"^\s*\d+\s+\d+$")):
            return pc.utf8_split_whitespace(pc.utf8_ltrim_whitespace(lines.text))
        return pc.split_pattern(lines.text, separator)
    cell = f'("[^"{separator}]*"|[^"{separator}]*)'
    needless = f"^{cell}([{separator}]{cell})*$"  # quotes that hold no separator
    if separator != " " and _all_match(lines.text, needless):  # far quicker than the csv module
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


def _column(rows: pa.Array, index: int) -> pa.Array:
    cells = pc.utf8_trim_whitespace(pc.list_element(rows, index))
    if pc.all(pc.string_is_ascii(cells)).as_py():
        return cells
    return pa.array([unicodedata.normalize("NFC", cell) for cell in cells.to_pylist()])


def _has_header(lines: _Lines, a: pa.Array, b: pa.Array, named: bool, is_titled: bool) -> bool:
    first = [a[0].as_py(), b[0].as_py()]
    if first == _PANDAS:
        return named or _is_pandas_header(lines, a[1:], b[1:])
    if all(re.match(NUMBER, name) for name in first) and not is_titled:
        return False
    copies = pc.and_(pc.equal(a, first[0]), pc.equal(b, first[1]))
    others = pa.concat_arrays([each.filter(pc.invert(copies)) for each in (a, b)]).unique()
    recurs = pc.any(pc.is_in(others, pa.array(first))).as_py()
    shapes = pa.array([re.sub(r"\d+", "0", name) for name in first])
    alike = pc.all(pc.is_in(shapes, pc.replace_substring_regex(others, r"\d+", "0"))).as_py()
    if is_titled or (named and _HEADINGS[0].fullmatch(_normalised(first[0]))):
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
    if not pc.any(pc.match_substring_regex(pa.concat_arrays([a, b]), NUMBER)).as_py():
        warn(lines.about(0, f"read as a header. {_NAME_THEM}"))
        return True
    if not pc.any(pc.or_(*firsts)).as_py():
        raise EpisweepError(lines.about(0, _HEADER_OR_EDGE))
    warn(lines.about(0, f"read as an edge, but pandas writes such a header. {_NAME_THEM}"))
    return False


def _only_words_above_numbers(first: list[str], others: pa.Array) -> bool:
    return _all_match(others) and not any(re.match(NUMBER, name) for name in first)


def _warn_of_odd_names(path: Path, names: pa.Array) -> None:
    words = names.filter(pc.invert(pc.match_substring_regex(names, r"\d")))
    nobody = pc.match_substring_regex(names, r"(?i)^(-[129]+|n/?a|nan|null|unknown|\?)$")
    if 0 < len(odd := names.filter(nobody)) < 3 and _all_match(
        names.filter(pc.invert(nobody)), r"\d"
    ):
        warn(f"{path}: {odd[0].as_py()} is read as a node. If it means nobody, drop its lines.")
    elif len(words) == 1 and len(names) > 4:
        warn(f"{path}: {words[0].as_py()!r} is read as a node, though all others have numbers.")
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKC")), ".")
    plain = pc.replace_substring_regex(plain, r"^\+?0*(\d+?)(\.0*)?$", r"\1")
    if len(plain.unique()) < len(names):
        counts = plain.value_counts()
        twice = counts.field("values").filter(pc.greater(counts.field("counts"), 1))[0]
        a, b = names.filter(pc.equal(plain, twice)).to_pylist()[:2]
        warn(f"{path}: {a!r} and {b!r} are read as two different nodes.")


def _named_columns(cells: list[str]) -> Pair | None:
    """Where the two nodes are, if these cells read like a header."""
    words = [_normalised(cell) for cell in cells]
    if words == ["", *_PANDAS]:  # above its index
        return 1, 2
    for patterns in (_HEADINGS, _NUMBERED):
        a, b = ([i for i, word in enumerate(words) if each.fullmatch(word)] for each in patterns)
        if len(a) == len(b) == 1:
            return a[0], b[0]
    for k in range(len(words) - 1 if len(words) > 2 else 0):
        if words[k : k + 2] in _LETTERS and not any(re.match(NUMBER, each) for each in words):
            return k, k + 1
    return None


def _normalised(cell: str) -> str:
    return re.sub(r"[\s_.-]", "", cell.casefold())


def _all_match(cells: pa.Array, pattern: str = NUMBER) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _by_values(first: pa.Array, second: pa.Array, third: pa.Array, width: int) -> Pair | None:
    """The nodes' columns in a list of time, i, j or of i, j, weight. None if that is unclear.

    The two columns of nodes share many of their names, and seldom have the same in one row.
    """
    front, back = _shared(first, second), _shared(second, third)
    front_loops, back_loops = (
        pc.any(pc.equal(a, b)).as_py() for a, b in ((first, second), (second, third))
    )
    could_be_time = _all_match(first, f"{NUMBER}|{_STAMP}") and _all_match(second) == _all_match(
        third
    )
    could_be_weight = _all_match(third) and (width == 3 or (front >= 0.2 and front > back))
    if could_be_time and not _all_match(first):
        return 1, 2
    if could_be_time and not _all_match(third):
        return None if front else (1, 2)
    if could_be_time and not back_loops:
        times, ends = _as_numbers(first), _as_numbers(pa.concat_arrays([second, third]))
        rises = (np.diff(times) >= 0).all() and np.ptp(times) > 0
        is_apart = times.min() > 10 * ends.max()
        ticks = rises and len(set(times)) > 2 and _unit(times) >= 5 and _unit(ends) == 1
        if not (ends % 1).any():
            if front <= 0.2 and (is_apart or ticks or (rises and back >= 0.75)):
                return 1, 2
            if rises and ((front_loops and back >= 0.2) or (front <= 0.2 and back >= 0.5)):
                return None
    return (0, 1) if could_be_weight else None


def _shared(a: pa.Array, b: pa.Array) -> float:
    a, b = a.unique(), b.unique()
    both = pc.sum(pc.is_in(a, b)).as_py()
    return both / (len(a) + len(b) - both)


def _unit(values: np.ndarray) -> int:
    """The common step of the values, as of a sensor that records every 20 seconds."""
    return int(np.gcd.reduce(np.diff(np.unique(values.clip(-1e18, 1e18))).astype(np.int64)))


def _as_numbers(cells: pa.Array) -> np.ndarray:
    return pc.cast(pc.replace_substring(cells, ",", "."), pa.float64()).to_numpy()
