"""A user's graph is the same however it is written, and a doubtful file is never guessed at."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from episweep.analysis.readers import graphs
from episweep.analysis.readers.graphs import load_graph
from episweep.errors import EpisweepError, EpisweepWarning
from episweep.kernels.models.network import barabasi_albert

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PATH = {("1", "2"), ("2", "10")}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "edges.csv").write_bytes(text.encode(encoding))
        return load_graph("edges.csv", tmp_path)

    return read


def named_edges(graph):
    return {(graph.labels[a], graph.labels[b]) for a, b in graph.edges}


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n2,10",
        "10\t2\r\n2\t1\r\n",
        "  1   2\r  2 \t 10\r",
        "1\t2\n2 10\n",
        "sep=;\nSource;Target\n1;2\n;\n2;10;\n",
        '"from","to"\n"1", "2"\n"2" ,"10"\n',
        '# a, remark\n% another\n"# quoted, by a spreadsheet",\n\n1 2 # why\n2 10\n',
        '"","source","target"\n"1",1,2\n"2",2,10\n',
        "u v\n1 2\n2 10\n",
        "node_1,node_2\n1,2\n2,10\n",
        ",target,weight,source\n0,1,5,2\n1,2,,10\n",
        ",0,1\n0,1,2\n1,2,10\n",
        "1 2 {}\n2 10 {'day': 3, 'place': 'bus'}\n",
        "1,2\n2,1\n1,2\n2,2\n2,10\n",
    ],
)
def test_every_spelling_reads_the_same(read, text):
    assert named_edges(read(text)) == PATH


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("header", ["", "source\ttarget\r\n"])
def test_encodings_and_names(read, encoding, header):
    graph = read(f"{header}Zoë\tNA\r\nNA\tLee, Ann\r\n", encoding)
    assert named_edges(graph) == {("NA", "Zoë"), ("NA", "Lee, Ann")}


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("a,b\nb,c\n", 2),
        ("a b\n", 1),
        ("0 1\n1 2\n", 2),
        ("0,1\n1,2\n1,0\n", 2),
        ("p1,p2\np3,p4\n", 2),
        ("node1,node2\nnode2,node3\n", 2),
        ("source,target\nAnn,Bo\nCy,Di\n", 2),
        ('source,target\n"#a","#b"\n"#b",c\n', 2),
        ("source,target\nZoe\u0308,Bo\nBo,Zoë\n", 1),
    ],
)
def test_no_edge_is_lost_or_invented(read, text, edges):
    assert len(read(text).edges) == edges


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# remark\n1,2\n\n3\n", "line 4 .*two nodes"),
        ("1,2\n,3\n", "line 2 .*empty"),
        ("1\t2\n\t3\n", "line 2 .*empty"),
        ("1 2\n2 3 4\n", "line 2 .*columns"),
        ("source,target\nLee, Ann,Bo\n", "line 2 .*more columns"),
        ("day,source,target\n1,2\n", "line 2 .*fewer columns"),
        ('1,2\n"2,3\n3,4"\n', "line 2 .*quotes"),
        ("Ann,Bo\nCy,Di\n", "line 1 .*header or an edge"),
        ("Ann,Bo\n1,2\n2,Cy\n", "line 1 .*header or an edge"),
        ("0,1\n101,102\n102,103\n", "line 1 .*header or an edge"),
        ("Ann,7\n1,2\n", "line 1 .*header or an edge"),
        ("node1,node2\nnode3,node4\n", "line 1 .*header or an edge"),
        ("source,target\n1,2\nsource,target\n2,3\n", "line 3 .*again"),
        ("Ann Lee Bo\nAnn Lee Cy\n", "line 1 .*which two columns"),
        ("#a,b\nb,#a\n", "line 2 .*name or a remark"),
        ("source,target\n", "no edges"),
        ("# nothing\n", "no edges"),
        ("PK\x03\x04\0\0 and so on, for a while", "not text"),
    ],
)
def test_bad_and_doubtful_files_are_refused(read, text, message):
    with pytest.raises(EpisweepError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("left,right\n1,2\n2,10\n", "line 1 .*header"),
        ("1 2 0.5\n2 10 3\n", "weights"),
        ("1 2 {'weight': 2}\n2 10 {}\n", "weights"),
        ("1,2\n2,10\n02,02\n", "'2' and '02'"),
        ("1,2\n2,10\nBo,Bo\nBO.,BO.\n", "'Bo' and 'BO.'"),
    ],
)
def test_a_likely_reading_is_announced(read, text, message):
    with pytest.warns(EpisweepWarning, match=message):
        assert named_edges(read(text)) == PATH


def test_the_header_that_pandas_writes_is_never_an_edge_unsaid(read):
    with pytest.warns(EpisweepWarning, match="read as a header"):
        assert named_edges(read("0, 1\nAnn,Bo\nBo,Cy\n")) == {("Bo", "Ann"), ("Bo", "Cy")}
    with pytest.warns(EpisweepWarning, match="read as an edge, but pandas"):
        assert named_edges(read("0,1\n1,2\n")) == {("0", "1"), ("1", "2")}


def test_missing_large_and_wrong_things_are_refused(read, tmp_path, monkeypatch):
    with pytest.raises(EpisweepError, match=r"absent\.csv"):
        load_graph(Path("absent.csv"), tmp_path)
    with pytest.raises(EpisweepError, match="graph = 3"):
        load_graph(3, tmp_path)
    monkeypatch.setattr(graphs, "LARGEST_FILE", 5)
    with pytest.raises(EpisweepError, match="limit"):
        read("1,2\n2,3\n")


def test_a_loop_keeps_its_node(read):
    assert read("1,2\n3,3\n").degrees.tolist() == [1, 1, 0]


def test_file_and_networkx_give_one_graph(read):
    graph = barabasi_albert(300, 2, 1)
    rng = np.random.default_rng(1)
    edges = rng.permuted(rng.permutation(graph.edges), axis=1).tolist()
    assert read("\n".join(f"{a},{b}" for a, b in edges)) == graph
    assert load_graph(nx.Graph(edges), Path()) == graph
    assert load_graph(nx.MultiGraph(edges + edges), Path()) == graph
    assert load_graph(nx.Graph(edges[1:]), Path()).digest != graph.digest


labels = st.integers(0, 20) | st.text("abc", max_size=2)
labels |= st.tuples(st.integers(0, 3), st.integers(0, 3)) | st.frozensets(st.integers(0, 9))


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.tuples(labels, labels), min_size=1, max_size=12))
def test_any_labels_in_any_order(edges):
    graph = load_graph(nx.Graph(edges), Path())
    assert graph == load_graph(nx.Graph([(b, a) for a, b in reversed(edges)]), Path())
    assert set(map(frozenset, named_edges(graph))) == {frozenset(e) for e in edges if e[0] != e[1]}


def test_networkx_oddities():
    things = [object() for _ in range(20)]
    graph = nx.path_graph(things[::-1])
    graph.add_node("alone")
    assert load_graph(graph, Path()).labels == ("alone", *things[::-1])
    with pytest.raises(EpisweepError, match="to_undirected"):
        load_graph(nx.DiGraph([(1, 2)]), Path())
    with pytest.raises(EpisweepError, match="no nodes"):
        load_graph(nx.Graph(), Path())
    with pytest.warns(EpisweepWarning, match="weights"):
        load_graph(nx.karate_club_graph(), Path())
