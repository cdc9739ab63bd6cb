"""Turns a user's graph, however it is given, into the one canonical `Graph`."""

import os
import re
import unicodedata
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.graph import Graph, from_edges

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")


def load_graph(value: Any, folder: Path) -> Graph:
    """A Graph, a networkx graph, or the file at a path relative to `folder`."""
    if isinstance(value, Graph):
        return value
    if isinstance(value, str | os.PathLike):
        from episweep.analysis.readers.graphs.files import read_graph_file, tell

        file, columns = file_and_columns(os.fspath(value), folder)
        contents = read_graph_file(path := folder / Path(file).expanduser(), columns)
        tell(path, contents, graph := _in_order(contents.edges, contents.names, contents.names))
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
