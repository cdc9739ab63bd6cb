"""Reads a graph file of any format, and says what was understood."""

import gzip
import io
import logging
import zlib
from pathlib import Path

from episweep.analysis.readers.graphs.contents import Contents
from episweep.analysis.readers.graphs.edge_list import read_edge_list
from episweep.analysis.readers.graphs.formats import read_declared
from episweep.common.text import as_text, read_bytes, read_up_to
from episweep.errors import EpisweepError, warn
from episweep.kernels.interface.graph import Graph

log = logging.getLogger("episweep")

LARGEST_FILE = 256 * 10**6  # bytes, packed or not; some 15 million edges


def read_graph_file(path: Path, columns: list[str]) -> Contents:
    raw = read_bytes(path, LARGEST_FILE)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = read_up_to(gzip.GzipFile(fileobj=io.BytesIO(raw)), LARGEST_FILE, str(path))
        except (OSError, EOFError, zlib.error):
            raise EpisweepError(f"{path} is damaged. Download it again.") from None
    if raw.startswith((b"BZh9", b"\xfd7zXZ")) or raw[257:262] == b"ustar":
        raise EpisweepError(f"{path} is an archive. Unpack it, and give the file with the edges.")
    if not (found := read_declared(raw, str(path))):
        return read_edge_list(as_text(raw, str(path)), path, columns)
    if columns:
        raise EpisweepError(f"{path} is {found.form}, which has no columns to choose.")
    return found


def tell(path: Path, contents: Contents, graph: Graph) -> None:
    """As a warning if the file meant more than the graph holds."""
    edges = len(graph.neighbours) // 2
    loops = int((contents.edges[:, 0] == contents.edges[:, 1]).sum())
    counted = {"loops": loops, "repeated edges": len(contents.edges) - loops - edges}
    ignored = [*contents.ignored, *(f"{what} ({n:,})" for what, n in counted.items() if n)]
    alone = int((graph.degrees == 0).sum())
    (warn if contents.ignored else log.info)(
        f"{path} is read as {contents.form}: {graph.nodes:,} nodes and {edges:,} edges."
        + f" Nodes without an edge: {alone:,}." * bool(alone)
        + f" Ignored: {', '.join(ignored)}." * bool(ignored)
        + f" {contents.advice}".rstrip()
    )
