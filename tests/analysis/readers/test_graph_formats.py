"""Networks as they are downloaded."""

import gzip
import io
import logging

import networkx as nx
import numpy as np
import pytest
import scipy.io

from episweep.analysis.readers.graphs import load_graph
from episweep.errors import EpisweepError, EpisweepWarning
from tests.analysis.readers.test_graphs import named_edges

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TRIANGLE = {("1", "2"), ("2", "3"), ("1", "3")}


@pytest.fixture
def read(tmp_path):
    def read(content, columns=""):
        (tmp_path / "net").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_graph(f"net{columns}", tmp_path)

    return read


def write_matrix(graph, file):
    scipy.io.mmwrite(file, nx.to_scipy_sparse_array(graph))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.write_gexf, write_matrix])
def test_a_format_gives_the_graph_that_was_written(read, write, pack, caplog):
    graph = nx.relabel_nodes(nx.gnm_random_graph(30, 25, seed=1), lambda node: node + 1)
    write(graph, file := io.BytesIO())
    with caplog.at_level(logging.INFO, "episweep"):
        assert read(pack(file.getvalue())) == load_graph(graph, None)
    alone = nx.number_of_isolates(graph)
    assert f"30 nodes and 25 edges. Nodes without an edge: {alone}." in caplog.text


@pytest.mark.parametrize(
    "text, note",
    [
        ("20 1 2\n20 2 3\n60 3 1\n80 1 2\n", r"columns 2 and 3: 3 nodes.*repeated edges \(1\)"),
        ("1385982020 3 1 MP PC\n1385982000 1 2 MP MP\n1385982040 2 3 PC MP\n", "columns 2 and 3"),
        ("2020-03-01 09:00,1,2\n2020-03-01 09:01,2,3\n2020-03-01 09:01,1,3\n", "columns 2 and 3"),
        ("zeit,wer,wen\n100,1,2\n120,2,3\n140,3,1\n", "columns 2 and 3"),
        ("# t, user_a, user_b, rssi\n0,1,2,-80\n0,2,3,-7\n1,3,1,-9\n", "columns 2 and 3"),
        ("1 2 9020\n2 3 9040\n1 3 9060\n", "columns 1 and 2.*weights"),
        (
            "% asym posweighted\n% 3 3 3\n1 2\t1\t77\n2 3 4 78\n3 1 1 79\n",
            "KONECT.*direction, weights",
        ),
        (
            "%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 .5\n2 3 1\n3 1 2\n",
            "weights, the",
        ),
        ("1 2 1 1385982020\n2 3 1 1385982040\n1 3 1 1385982060\n", "columns 1 and 2.*other"),
        (
            'Creator "x"\ngraph\n[ node [ id 1 label "a" ] node [ id 2 label "a" ] node [ id 3 ]\n'
            + "".join(
                f"edge [ source {a} target {b} value 2 ]\n" for a, b in ["12", "21", "23", "13"]
            )
            + "]",
            r"GML.*'value', repeated edges \(1\)",
        ),
    ],
    ids=range(10),
)
def test_what_was_understood_and_ignored_is_said(read, text, note):
    with pytest.warns(EpisweepWarning, match=note):
        assert named_edges(read(text)) == TRIANGLE


def test_a_header_or_the_user_names_the_columns(read):
    assert named_edges(read("time,i,j\n1,1,2\n2,2,3\n3,3,1\n")) == TRIANGLE
    doubtful = "1 1 2\n2 2 3\n3 3 1\n"
    with pytest.raises(EpisweepError, match=r"which two columns.*FILE:A:B"):
        read(doubtful)
    assert named_edges(read(doubtful, ":2:3")) == TRIANGLE
    assert named_edges(read("wer Raum wen\n1 x 2\n2 y 3\n3 x 1\n", ":Wer:wen")) == TRIANGLE
    for columns, message in ((":2:9", "Unknown column"), (":2:2", "twice")):
        with pytest.raises(EpisweepError, match=message):
            read(doubtful, columns)


@pytest.mark.parametrize("seed", range(10))
def test_times_and_weights_are_told_from_people(read, seed):
    rng = np.random.default_rng(seed)
    edges = np.array(nx.gnm_random_graph(40, 150, seed=seed).edges) + 1
    times = 20 * np.sort(rng.integers(0, 500, len(edges)))
    for columns in ([times, edges], [edges, rng.integers(1, 40, len(edges))], [edges, times]):
        with pytest.warns(EpisweepWarning, match="40 nodes and 150 edges. Ignored"):
            found = read("\n".join(" ".join(map(str, row)) for row in np.column_stack(columns)))
        assert found == load_graph(nx.Graph(edges.tolist()), None)


@pytest.mark.parametrize(
    "text, nodes, note",
    [
        # Who infected whom, and when.
        ("1 2 3\n1 3 4\n1 4 5\n2 5 7\n2 6 8\n3 7 8\n5 8 12\n", 8, "columns 1 and 2"),
        ("20 1 5\n20 2 4\n40 1 5\n40 3 4\n60 2 6\n", 6, "columns 2 and 3"),
        ("from,to\n(id),(id)\n1,2\n3,4\n", 5, r"'\(id\)' is read as a node"),
        ("from,to\nNA,1\n1,2\n", 3, "NA is read as a node"),
    ],
)
def test_small_lists_that_are_easy_to_misread(read, text, nodes, note):
    with pytest.warns(EpisweepWarning, match=note):
        assert read(text).nodes == nodes


def test_the_two_sides_of_a_bipartite_graph_stay_apart(read):
    assert named_edges(read("% bip unweighted\n1 1\n2 1\n")) == {("a1", "b1"), ("a2", "b1")}


@pytest.mark.parametrize(
    "content, message",
    [
        ("%%MatrixMarket matrix coordinate pattern general\n2 3 1\n1 2\n", "2 rows and 3 columns"),
        ("%%MatrixMarket matrix coordinate pattern general\n9 9 3\n1 2\n", "not valid Matrix"),
        (f"%%MatrixMarket matrix coordinate real general\n{10**9} {10**9} 0\n", "limit"),
        ("graph [ " + "a [ " * 5000, "nested too deeply"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml>', "entities"),
        (",A,B,C\nA,0,1,1\nB,1,0,0\nC,1,0,0\n", "is a matrix"),
        ("*Vertices 2\n*Edges\n1 2\n", "Pajek"),
        ('{"nodes": [], "links": []}', "JSON"),
        (gzip.compress(b"1 2\n" * 99)[:-9], "damaged"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(EpisweepError, match=message):
        read(content)
