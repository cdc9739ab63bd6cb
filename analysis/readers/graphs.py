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

from episweep.analysis.readers.edge_lists import Contents, read_edge_list
from episweep.common.text import as_text, read_bytes, read_up_to
from episweep.errors import EpisweepError, caught_warnings, warn
from episweep.kernels.interface.graph import Graph, from_edges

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
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")


def load_graph(value: Any, folder: Path) -> Graph:
    """A Graph, a networkx graph, or the file at a path relative to `folder`."""
    if isinstance(value, Graph):
        return value
    if isinstance(value, str | os.PathLike):
        file, columns = file_and_columns(os.fspath(value), folder)
        contents = _read_file(path := folder / Path(file).expanduser(), columns)
        _report(path, contents, graph := _in_order(contents.edges, contents.names, contents.names))
        return graph
    if all(hasattr(value, name) for name in ("nodes", "edges", "is_directed")):
        return _from_networkx(value)
    raise EpisweepError(
        f"graph = {value!r:.60} is not allowed: it must be 'fresh', 'shared', "
        "the path of a graph file, or a networkx graph."
    )


def file_and_columns(given: str, folder: Path) -> tuple[str, list[str]]:
    """FILE:A:B names the columns of an edge list, unless a file has that very name."""
    file, *columns = given.rsplit(":", 2)
    if len(columns) == 2 and not (folder / Path(given).expanduser()).exists():
        return file, [column.strip() for column in columns]
    return given, []


def _from_networkx(graph: Any) -> Graph:
    if graph.is_directed():
        raise EpisweepError(
            "graph is directed, but contacts go both ways. Pass graph.to_undirected()."
        )
    labels = list(graph.nodes)
    if not labels:
        raise EpisweepError("graph has no nodes. Pass a graph with at least one.")
    position = {label: i for i, label in enumerate(labels)}
    ends, weighted = [], False
    for a, b, weight in graph.edges(data="weight", default=1):
        ends += [position[a], position[b]]
        weighted = weighted or weight != 1
    if weighted:
        warn("The graph's weights are ignored: every edge transmits alike.")
    edges = np.array(ends, np.int64).reshape(-1, 2)
    return _in_order(edges, labels, [_name(label) for label in labels])


def _name(label: Hashable) -> str:
    """The label as a file would hold it, without what differs from one process to the next."""
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label)
    if isinstance(label, tuple):
        return f"({', '.join(map(_name, label))})"
    if isinstance(label, frozenset):
        return f"{{{', '.join(sorted(map(_name, label)))}}}"
    return _ADDRESS.sub(">", str(label))


def _in_order(edges: np.ndarray, labels: Sequence[Hashable], names: list[str]) -> Graph:
    """Number the nodes by name. Shorter names come first, so whole numbers keep their order."""
    order = sorted(range(len(names)), key=names.__getitem__)
    order.sort(key=[len(name) for name in names].__getitem__)
    return from_edges(np.argsort(order)[edges], tuple(labels[i] for i in order))


def _read_file(path: Path, columns: list[str]) -> Contents:
    raw = read_bytes(path, LARGEST_FILE)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = read_up_to(gzip.GzipFile(fileobj=io.BytesIO(raw)), LARGEST_FILE, str(path))
        except (OSError, EOFError, zlib.error):
            raise EpisweepError(f"{path} is damaged. Download it again.") from None
    if raw.startswith((b"BZh9", b"\xfd7zXZ")) or raw[257:262] == b"ustar":
        raise EpisweepError(f"{path} is an archive. Unpack it, and give the file with the edges.")
    if not (found := _read_declared(raw, str(path))):
        return read_edge_list(as_text(raw, str(path)), path, columns)
    if columns:
        raise EpisweepError(f"{path} is {found.form}, which has no columns to choose.")
    return found


def _report(path: Path, contents: Contents, graph: Graph) -> None:
    """Say how the file was read, as a warning if it meant more than the graph holds."""
    edges = len(graph.neighbours) // 2
    loops = int((contents.edges[:, 0] == contents.edges[:, 1]).sum())
    counted = {"loops": loops, "repeated edges": len(contents.edges) - loops - edges}
    ignored = [*contents.ignored, *(f"{what} ({n:,})" for what, n in counted.items() if n)]
    said = [f"{path} is read as {contents.form}: {graph.nodes:,} nodes and {edges:,} edges."]
    if alone := int((graph.degrees == 0).sum()):
        said.append(f"Nodes without an edge: {alone:,}.")
    if ignored:
        said.append(f"Ignored: {', '.join(ignored)}.")
    (warn if contents.ignored else log.info)(" ".join([*said, contents.advice]).rstrip())


def _read_declared(raw: bytes, name: str) -> Contents | None:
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
    keys = {k for *_, data in graph.edges(data=True) for k, v in data.items() if v != 1} - _COSMETIC
    ignored = ["the edges' direction"] if graph.is_directed() else []
    if keys:
        ignored.append(f"the edges' {', '.join(sorted(map(repr, keys))[:5])}")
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
