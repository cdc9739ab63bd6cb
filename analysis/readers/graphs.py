"""Turns a user's graph into the one canonical `Graph`, and says what was understood of a file.

A file is an edge list, or in a format that says what it is: Matrix Market, GML, GraphML or GEXF.
"""

import gzip
import io
import logging
import os
import re
import unicodedata
import zlib
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from episweep.analysis.readers import weights
from episweep.analysis.readers.edge_lists import Contents, read_edge_list
from episweep.analysis.readers.weights import NO_WEIGHTS, Weights
from episweep.common.text import as_text, read_bytes, read_up_to
from episweep.errors import EpisweepError, caught_warnings, unknown, warn
from episweep.kernels.interface.graph import Graph, WeightedGraph, from_edges, from_weighted_edges

log = logging.getLogger("episweep")

LARGEST_FILE = 256 * 10**6  # bytes, packed or not; some 15 million edges
MOST_NODES = 20_000_000

_REMARKS = r"\s*(?:[#%].*\n\s*)*+"
_SIGNATURES = {
    "Matrix Market": r"(?i)\s*%%?MatrixMarket",
    "GraphML": r"(?s)\s*<.*?graphml",
    "GEXF": r"(?s)\s*<.*?gexf",
    "GML": rf"{_REMARKS}(?:(?:Creator|Version|comment)\s.*\n\s*)*graph\s*\[",
}
_COSMETIC = {"id", "key", "label", "graphics", "viz"}  # attributes that say nothing about contacts
_WEIGHTS_IGNORED = "The graph's weights are ignored: every edge transmits alike."
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")


def load_graph(value: Any, folder: Path, weighted: bool = False) -> Graph:
    """A Graph, a networkx graph, or the file at a path relative to `folder`.

    If `weighted`, weights other than 1 make it a WeightedGraph. Otherwise they are ignored.
    """
    if isinstance(value, WeightedGraph) and not weighted:
        warn(_WEIGHTS_IGNORED)
        return value.unweighted()
    if isinstance(value, Graph):
        return value
    if isinstance(value, str | os.PathLike):
        file, columns = file_and_columns(os.fspath(value), folder)
        weight = _weight_wanted(columns.pop() if len(columns) % 2 else "", weighted, file)
        contents = _read_file(path := folder / Path(file).expanduser(), columns, weight)
        return _reported(str(path), contents, contents.names)
    if all(hasattr(value, name) for name in ("nodes", "edges", "is_directed")):
        return _from_networkx(value, weighted)
    raise EpisweepError(
        f"graph = {value!r:.60} is not allowed: a graph of your own must be "
        "the path of a graph file, or a networkx graph."
    )


def file_and_columns(given: str, folder: Path) -> tuple[str, list[str]]:
    """FILE:A:B names the nodes' columns, FILE:W the weights' and FILE:A:B:W all three.

    That is, unless a file has that very name.
    """
    splits = [given.rsplit(":", count) for count in (0, 2, 1, 3)]
    is_file = os.path.isfile  # unlike Path's, it raises nothing for an impossible name
    existing = (each for each in splits if is_file(folder / Path(each[0]).expanduser()))
    file, *columns = next(existing, splits[1] if len(splits[1]) == 3 else [given])
    return file, [column.strip() for column in columns]


def _weight_wanted(chosen: str, weighted: bool, file: str) -> str | None:
    """The weights' column or attribute, or "" to look for one, or None to ignore them."""
    if chosen.casefold() == NO_WEIGHTS:
        return None
    if chosen and not weighted:
        raise EpisweepError(
            f"The :{chosen} after {file} chooses weights, but this model uses none. Leave it out. "
            "The nodes' columns are chosen together, as in FILE:A:B."
        )
    return chosen if weighted else None


def _from_networkx(graph: Any, weighted: bool) -> Graph:
    if graph.is_directed():
        raise EpisweepError(
            "graph is directed, but contacts go both ways. Pass graph.to_undirected()."
        )
    labels = list(graph.nodes)
    if not labels:
        raise EpisweepError("graph has no nodes. Pass a graph with at least one.")
    edges, names = _edges_of(graph), [_name(label) for label in labels]
    if weighted and (found := _weights_of(graph, "graph", "")[1]):
        return _reported("graph", Contents(edges, names, "a networkx graph", weights=found), labels)
    if any(weight != 1 for *_, weight in graph.edges(data="weight", default=1)):
        warn(_WEIGHTS_IGNORED)
    return from_edges(*_in_order(edges, labels, names))


def _edges_of(graph: Any) -> np.ndarray:
    position = {node: k for k, node in enumerate(graph.nodes)}
    ends = [position[node] for edge in graph.edges() for node in edge]
    return np.array(ends, np.int64).reshape(-1, 2)


def _weights_of(graph: Any, name: str, chosen: str) -> tuple[str | None, Weights | None]:
    """The attribute that holds a networkx graph's weights, and those."""
    edges, defaults = list(graph.edges(data=True)), graph.graph.get("edge_default") or {}
    keys = {key for *_, data in edges for key in data} | set(defaults)
    if chosen and chosen not in keys:
        raise unknown(f"attribute of the edges in {name}", chosen, sorted(map(str, keys))[:40])
    if not (key := chosen or weights.weight_name(keys)):
        return None, None
    given = [data.get(key) for *_, data in edges]

    def refuse(bad: np.ndarray, problem: str) -> None:
        if len(rows := np.flatnonzero(bad)):
            a, b, _ = edges[rows[0]]
            edge = f"the edge from {a!r:.40} to {b!r:.40} ({key} = {given[rows[0]]!r:.40})"
            raise EpisweepError(f"{name}, {edge}: {problem}")

    return key, weights.from_attributes(given, key, bool(chosen), refuse, defaults.get(key))


def _name(label: Hashable) -> str:
    """The label as a file would hold it, without what differs from one process to the next."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label)
    if isinstance(label, tuple):
        return f"({', '.join(map(_name, label))})"
    if isinstance(label, frozenset):
        return f"{{{', '.join(sorted(map(_name, label)))}}}"
    return _ADDRESS.sub(">", str(label))


def _in_order(
    edges: np.ndarray, labels: Sequence[Hashable], names: list[str]
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """Number the nodes by name. Shorter names come first, so whole numbers keep their order."""
    order = sorted(range(len(names)), key=names.__getitem__)
    order.sort(key=[len(name) for name in names].__getitem__)
    return np.argsort(order)[edges], tuple(labels[i] for i in order)


def _read_file(path: Path, columns: list[str], weight: str | None) -> Contents:
    raw = read_bytes(path, LARGEST_FILE)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = read_up_to(gzip.GzipFile(fileobj=io.BytesIO(raw)), LARGEST_FILE, str(path))
        except (OSError, EOFError, zlib.error):
            raise EpisweepError(f"{path} is damaged. Download it again.") from None
    if raw.startswith((b"BZh9", b"\xfd7zXZ")) or raw[257:262] == b"ustar":
        raise EpisweepError(f"{path} is an archive. Unpack it, and give the file with the edges.")
    if not (found := _read_declared(raw, str(path), weight)):
        return read_edge_list(as_text(raw, str(path)), path, columns, weight)
    if columns:
        raise EpisweepError(f"{path} is {found.form}, which has no columns to choose.")
    return found


def _reported(name: str, contents: Contents, labels: Sequence[Hashable]) -> Graph:
    """The graph. How it was read is said, as a warning if that is in doubt or leaves much out."""
    rows, labels = _in_order(contents.edges, labels, contents.names)
    if found := contents.weights:
        distinct, found = weights.merged(rows, found)
        graph = from_weighted_edges(distinct, found.values, labels)
    else:
        graph = from_edges(rows, labels)
    edges, loops = len(graph.neighbours) // 2, int((rows[:, 0] == rows[:, 1]).sum())
    counted = {"loops": loops, "repeated edges": 0 if found else len(rows) - loops - edges}
    ignored = [*contents.ignored, *(f"{what} ({n:,})" for what, n in counted.items() if n)]
    said = [f"{name} is read as {contents.form}: {graph.nodes:,} nodes and {edges:,} edges."]
    if found:
        said.append(str(found))
    if alone := int((graph.degrees == 0).sum()):
        said.append(f"Nodes without an edge: {alone:,}.")
    if ignored:
        said.append(f"Ignored: {', '.join(ignored)}.")
    is_doubtful = contents.ignored or (found and found.is_doubtful)
    (warn if is_doubtful else log.info)(" ".join([*said, contents.advice]).rstrip())
    return graph


def _read_declared(raw: bytes, name: str, weight: str | None) -> Contents | None:
    """None unless the file starts like one of the formats in _SIGNATURES."""
    encoding = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    start = raw[:4000].decode(encoding, "replace").replace("\r", "\n")
    form = next((form for form, pattern in _SIGNATURES.items() if re.match(pattern, start)), None)
    if not form:
        if re.match(r"\s*(\*[Vv]ertices|<[!?h]|\{\s*\"|(strict )?(di)?graph\b[^\n]*\{)", start):
            raise EpisweepError(
                f"{name} is a web page, or a graph in XML, JSON, DOT or Pajek that is not "
                f"read. Give an edge list, or {', '.join(_SIGNATURES)}."
            )
        return None
    try:
        if form == "Matrix Market":
            return _matrix(raw, name, weight)
        return _by_networkx(raw, name, form, weight)
    except (EpisweepError, Warning):
        raise
    except Exception as error:  # each parser has errors of its own
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
        raise EpisweepError(f"{name} is not valid {form}: {cause.rstrip('.')}.") from None


def _matrix(raw: bytes, name: str, weight: str | None) -> Contents:
    from scipy.io import mminfo, mmread
    from scipy.sparse import coo_array

    if weight:
        raise EpisweepError(f"{name} is a matrix, whose entries are the weights. Omit :{weight}.")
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
    has_weights, is_directed = not np.isin(matrix.data, (0, 1)).all(), (links != links.T).nnz > 0
    edges, found = np.column_stack(matrix.coords)[matrix.data != 0], None
    if has_weights and weight is not None:
        found = _entries(matrix.data[matrix.data != 0], edges, name)
    elif not is_directed:
        edges = edges[edges[:, 0] <= edges[:, 1]]
    ignored = {"weights": has_weights and not found, "the edges' direction": is_directed}
    names = [str(number) for number in range(1, rows + 1)]
    said = tuple(k for k in ignored if ignored[k])
    return Contents(edges, names, "a Matrix Market graph", said, weights=found)


def _entries(values: np.ndarray, edges: np.ndarray, name: str) -> Weights:
    def refuse(bad: np.ndarray, problem: str) -> None:
        if len(places := edges[bad] + 1):
            raise EpisweepError(
                f"{name}, row {places[0, 0]}, column {places[0, 1]}: {problem} "
                f"To ignore all weights, give FILE:{NO_WEIGHTS}."
            )

    refuse(values.imag != 0, "its weight is not a real number.")
    return Weights(weights.checked(values.real.astype(float), refuse), "its entries")


def _by_networkx(raw: bytes, name: str, form: str, weight: str | None) -> Contents:
    graph = _parsed(raw, name, form)
    if not len(graph):
        raise EpisweepError(f"{name} has no nodes.")
    labels = [str(data.get("label", node)) for node, data in graph.nodes(data=True)]
    names = labels if len(set(labels)) == len(labels) else list(map(str, graph))
    if form == "GEXF" and any("weight" in data for *_, data in graph.edges(data=True)):
        graph.graph["edge_default"] = {"weight": 1, **graph.graph.get("edge_default", {})}
    taken, found = (None, None) if weight is None else _weights_of(graph, name, weight)
    keys = {k for *_, data in graph.edges(data=True) for k, v in data.items() if v != 1} - _COSMETIC
    ignored = ["the edges' direction"] if graph.is_directed() else []
    if keys := keys - {taken}:
        ignored.append(f"the edges' {', '.join(sorted(map(repr, keys))[:5])}")
    is_open = weight == "" and (found.is_doubtful if found else keys)
    advice = f"To choose the weights, give FILE:W, with an attribute's name or {NO_WEIGHTS}."
    contents = _edges_of(graph), names, f"a {form} graph", tuple(ignored)
    return Contents(*contents, advice if is_open else "", found)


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
