"""Reads the graph formats that say what they are: Matrix Market, GML, GraphML and GEXF."""

import io
import re
from typing import Any

import numpy as np

from episweep.analysis.readers.graphs.contents import Contents
from episweep.common.text import as_text
from episweep.errors import EpisweepError, caught_warnings

MOST_NODES = 20_000_000

_REMARKS = r"\s*(?:[#%].*\n\s*)*+"
_SIGNS = {
    "Matrix Market": r"(?i)\s*%%?MatrixMarket",
    "GraphML": r"(?s)\s*<.*?graphml",
    "GEXF": r"(?s)\s*<.*?gexf",
    "GML": rf"{_REMARKS}(?:(?:Creator|Version|comment)\s.*\n\s*)*graph\s*\[",
}
_LOOKS = {"id", "key", "label", "graphics", "viz"}  # attributes that say nothing about contacts


def read_declared(raw: bytes, name: str) -> Contents | None:
    """None if the file is of none of these formats."""
    encoding = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    start = raw[:4000].decode(encoding, "replace").replace("\r", "\n")
    if not (form := next((form for form in _SIGNS if re.match(_SIGNS[form], start)), None)):
        if re.match(r"\s*(\*[Vv]ertices|<[!?h]|\{\s*\"|(strict )?(di)?graph\b[^\n]*\{)", start):
            raise EpisweepError(
                f"{name} is a web page, or a graph in XML, JSON, DOT or Pajek that is not "
                f"read. Give an edge list, or {', '.join(_SIGNS)}."
            )
        return None
    try:
        return _matrix(raw, name) if form == "Matrix Market" else _by_networkx(raw, name, form)
    except (EpisweepError, Warning):
        raise
    except Exception as error:  # each parser has errors of its own
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
        raise EpisweepError(f"{name} is not valid {form}: {cause.rstrip('.')}.") from None


def _matrix(raw: bytes, name: str) -> Contents:
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    # Some collections write one % for the two.
    raw = re.sub(r"^\s*%+", "%%", as_text(raw, name), count=1).encode()
    rows, columns, entries, *_ = mminfo(io.BytesIO(raw))
    if rows != columns:
        raise EpisweepError(
            f"{name} has {rows:,} rows and {columns:,} columns. A graph's are equal."
        )
    if rows > MOST_NODES:
        raise EpisweepError(f"{name} has {rows:,} nodes; the limit is {MOST_NODES:,}.")
    if entries > len(raw):
        raise ValueError(f"it is too short for its {entries:,} entries")
    matrix = coo_array(mmread(io.BytesIO(raw), spmatrix=False))
    links = matrix.astype(bool).tocsr()
    ignored = {
        "weights": not np.isin(matrix.data, (0, 1)).all(),
        "the edges' direction": (links != links.T).nnz > 0,
    }
    edges = np.column_stack(matrix.coords)[matrix.data != 0]
    edges = edges if ignored["the edges' direction"] else edges[edges[:, 0] <= edges[:, 1]]
    names = [str(number) for number in range(1, rows + 1)]
    return Contents(edges, names, "a Matrix Market graph", tuple(k for k in ignored if ignored[k]))


def _by_networkx(raw: bytes, name: str, form: str) -> Contents:
    graph = _parsed(raw, name, form)
    if not len(graph):
        raise EpisweepError(f"{name} has no nodes.")
    labels = [str(data.get("label", node)) for node, data in graph.nodes(data=True)]
    names = labels if len(set(labels)) == len(labels) else list(map(str, graph))
    position = {node: k for k, node in enumerate(graph)}
    edges = np.array([(position[a], position[b]) for a, b in graph.edges()], np.int64)
    weighty = {k for *_, data in graph.edges(data=True) for k, v in data.items() if v != 1} - _LOOKS
    ignored = ["the edges' direction"] * graph.is_directed()
    ignored += [f"the edges' {', '.join(sorted(map(repr, weighty))[:5])}"] * bool(weighty)
    return Contents(edges.reshape(-1, 2), names, f"a {form} graph", tuple(ignored))


def _parsed(raw: bytes, name: str, form: str) -> Any:
    import networkx as nx

    if form == "GML":  # published files repeat edges without saying so
        text = re.sub(r"(?m)^\s*multigraph\s+\d", "", as_text(raw, name))
        text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
        return nx.parse_gml(text, label=None)
    if b"<!ENTITY" in raw.replace(b"\0", b""):
        raise ValueError("it defines XML entities, which are not read")
    with caught_warnings():  # about attributes
        return (nx.read_graphml if form == "GraphML" else nx.read_gexf)(io.BytesIO(raw))
