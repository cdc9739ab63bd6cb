"""A model that wants weights gets them from every format, and no other column passes for them."""

import io
import logging
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from episweep.analysis.readers.graphs import load_graph
from episweep.analysis.readers.weights import Weights, merged
from episweep.errors import EpisweepError, EpisweepWarning
from episweep.kernels.interface.graph import Graph
from tests.analysis.readers.test_graph_formats import write_matrix

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEADER = "source,target,weight\n"
PATH = {("1", "2"): 0.5, ("2", "3"): 4}
RING = [(k, k % 8 + 1) for k in (3, 1, 8, 2, 6, 4, 7, 5)]
GML = "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ] edge [ source 1 target 2 {} ] {} ]"


@pytest.fixture
def read(tmp_path):
    def read(content, suffix="", weighted=True):
        (tmp_path / "net").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_graph(f"net{suffix}", tmp_path, weighted)

    return read


def weights_of(graph):
    owners = np.repeat(np.arange(graph.nodes), graph.degrees)
    entries = zip(owners, graph.neighbours, graph.weights, strict=True)
    found = {(a, b): weight for a, b, weight in entries}
    assert all(found[b, a] == weight for (a, b), weight in found.items())
    return {(graph.labels[a], graph.labels[b]): w for (a, b), w in found.items() if a < b}


def gml(first, second):
    return GML.format(first, f"edge [ source 2 target 3 {second} ]")


def write_with_header(graph, file):
    nx.to_pandas_edgelist(graph).to_csv(file)


@pytest.mark.parametrize(
    "write",
    [
        nx.write_gml,
        nx.write_graphml,
        nx.write_gexf,
        nx.write_edgelist,
        write_matrix,
        write_with_header,
    ],
)
def test_every_format_gives_the_weights_of_the_karate_club(read, write, caplog):
    club = nx.relabel_nodes(nx.karate_club_graph(), lambda node: node + 1)
    expected = load_graph(club, None, weighted=True)
    assert weights_of(expected) == {(a, b): weight for a, b, weight in club.edges(data="weight")}
    write(club, file := io.BytesIO())
    with caplog.at_level(logging.INFO, "episweep"):
        assert read(file.getvalue()) == expected
    assert "78 edges. Weights from 1 to 7 are taken from" in caplog.text


@pytest.mark.parametrize(
    ("text", "suffix"),
    [
        ("Weight (min);From;To;Day\n0,5;1;2;7\n4;3;2;9\n", ""),
        ("# i j w\n1 2 .5\n2 3 4e0\n", ""),
        ("% sym posweighted\n1 2 0.5\n2 3 4\n", ""),
        ("1 2 {'weight': np.float64(0.5), 'day': 3}\n2 3 {'day': 4, 'weight': 4}\n", ""),
        ("1 2 {'weight': 7, 'day': 0.5}\n2 3 {'day': 4}\n", ":day"),
        (HEADER + "1,2,0.5\n2,1,0.5\n2,3,4\n3,2,4\n3,3,9\n1,3,0\n", ""),
        ("1 2 0,5\n2 3 4\n", ":3"),
        ("0.5 1 2\n4 2 3\n", ":1"),
        ("wer,wen,Dauer\n1,2,0.5\n2,3,4\n", ":dauer"),
        ("wer,wen,Gewicht\n1,2,0.5\n2,3,4\n", ":wer:wen"),
        ("source,target,weight,hours\n1,2,9,0.5\n2,3,9,4\n", ":hours"),
        ("20 1 2 0.5\n40 2 3 4\n", ":2:3:4"),
        (gml("hours 0.5", "hours 4"), ":hours"),
    ],
)
def test_weights_that_are_named_or_chosen_need_no_warning(read, text, suffix):
    assert weights_of(read(text, suffix)) == PATH


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("1 2 0.5\n2 3 4\n", "from 0.5 to 4 are taken from column 3. It has no name"),
        ("source,target,value\n1,2,0.5\n2,3,4\n", "the column 'value'"),
        (gml("value 0.5", "value 4"), "the attribute 'value'.*FILE:W"),
        (HEADER + "1,2,0.5\n2,3,1\n3,2,2\n2,3,1\n", r"add to the weight \(2\)"),
        (HEADER + "1,2,0.5\n2,3,3\n3,2,5\n", r"get the mean \(1\)"),
        (HEADER + "1,2,0.5\n2,1,0.5\n" + "2,3,2\n3,2,2\n" * 2, "in one direction add"),
        ("% asym positive\n1 2 0.5 77\n2 3 4 78\n", "Ignored: the edges' direction, times"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 .5\n2 3 3\n3 2 5\n", "mean"),
    ],
)
def test_a_guess_is_a_warning(read, text, note):
    with pytest.warns(EpisweepWarning, match=note):
        assert weights_of(read(text)) == PATH


@pytest.mark.parametrize(
    "text",
    [
        "source,target,time\n1,2,5\n2,3,4\n",
        "id,from,to\n5,1,2\n4,2,3\n",
        "# i j t\n1 2 5\n2 3 4\n",
        "20 1 2\n40 2 3\n60 1 2\n",
        gml("day 5", "day 4"),
        "1 2 {'day': 5}\n2 3 {}\n",
    ],
)
def test_other_columns_are_not_weights(read, text):
    with pytest.warns(EpisweepWarning, match="Ignored.*FILE:W|no weights.*FILE:day"):
        assert type(read(text)) is Graph


@pytest.mark.parametrize(
    ("third", "meaning"),
    [
        (1385982020 + 20 * np.array([5, 1, 4, 4, 9, 2, 0, 3]), "time stamps"),
        ([104, 101, 103, 102, 108, 107, 105, 106], "the edges' numbers"),
        ([0.1, 0.5, 0.5, 1.7, 2.2, 8, 9, 30], "times"),
    ],
)
def test_a_third_column_of_times_or_numbers_is_refused(read, third, meaning):
    text = "".join(f"{a} {b} {c}\n" for (a, b), c in zip(RING, third, strict=True))
    with pytest.raises(EpisweepError, match=f"looks like {meaning}.*FILE:3.*FILE:1:2:none"):
        read(text)
    assert sorted(weights_of(read(text, ":3")).values()) == sorted(third)
    assert read(text, ":1:2:none") == load_graph(nx.Graph(RING), None)


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (HEADER + "1,2,1\n2,3,-1\n", "", "line 3.*negative"),
        (HEADER + "1,2,1\n2,3,\n", "", "line 3.*missing"),
        (HEADER + "1,2,NA\n2,3,1\n", "", "line 2.*missing"),
        ("1,2,NA\n2,3,0.5\n3,1,2\n", "", "line 1.*missing"),
        (HEADER + "1,2,1e999\n", "", "line 2.*finite"),
        (HEADER + "1,2,1\n1,2,1e308\n", "", "line 3.*Scale"),
        (HEADER + "1,2,1e-320\n", "", "line 2.*Scale"),
        (HEADER + "1,2,0,5\n", "", "more columns"),
        (HEADER + '1,2,"1,250"\n2,3,800\n', "", "line 2.*decimals or thousands"),
        ("from;to;w\n1;2;1.250\n2;3;800\n", "", "line 2.*decimals or thousands"),
        ("from;to;w\n1;2;1.5\n2;3;2,5\n3;4;0,1\n", "", "line 2.*all alike"),
        (HEADER + "1,2,3\n", ":target", "holds nodes"),
        (HEADER + "1,2,3\n", ":wieght", "Unknown column.*weight"),
        ("1 2\n2 3\n", ":3", "Unknown column"),
        ("1 2 {'weight': -2}\n", "", "line 1.*negative"),
        (gml("weight 1", 'weight "high"'), "", "from 2 to 3 .weight = 'high'.*not a finite"),
        (gml("weight 1", ""), ":hours", "Unknown attribute"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 -1\n", "", "row 2.*negative"),
        ("%%MatrixMarket matrix coordinate complex general\n2 2 1\n2 1 1 1\n", "", "not a real"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 3\n", ":3", "Omit :3"),
    ],
)
def test_a_bad_weight_is_named(read, text, suffix, message):
    with pytest.raises(EpisweepError, match=message):
        read(text, suffix)


def test_an_edge_without_the_attribute_has_the_default_of_its_format(read):
    graph, expected = nx.Graph([("1", "2"), ("2", "3", {"weight": 4.0})]), PATH | {("1", "2"): 1}
    with pytest.warns(EpisweepWarning, match=r"without one have the weight 1 \(1\)"):
        assert weights_of(load_graph(graph, None, weighted=True)) == expected
    nx.write_gexf(graph, file := io.BytesIO())
    assert weights_of(read(file.getvalue())) == expected
    graph.graph["edge_default"] = {"weight": 0.5}
    nx.write_graphml(graph, file := io.BytesIO())
    assert weights_of(read(file.getvalue())) == PATH


def test_weights_of_1_give_the_plain_graph(read):
    plain = read("1 2\n2 3\n", weighted=False)
    for text in ("1 2 1\n2 3 1.0\n1 2 1\n", HEADER + "1,2,1\n2,3,1\n1,3,0\n", "1 2\n2 3\n"):
        assert type(found := read(text)) is Graph
        assert found == plain
    assert read(HEADER + "1,2,0\n").degrees.tolist() == [0, 0]


def test_weights_are_part_of_a_graph_only_for_a_model_that_wants_them(read):
    graph = read(text := HEADER + "1,2,0.5\n2,3,4\n")
    plain, copy = read(text, weighted=False), pickle.loads(pickle.dumps(graph))
    assert len({graph, copy, plain, read(HEADER + "1,2,4\n2,3,0.5\n")}) == 3
    assert graph.digest[:12] == "f6317428c1de"
    assert not copy.weights.flags.writeable
    with pytest.warns(EpisweepWarning, match="weights are ignored"):
        assert load_graph(graph, None) == plain == read(text, ":none")
    with pytest.raises(EpisweepError, match="this model uses none"):
        read(text, ":weight", weighted=False)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.floats(0, 9)), min_size=1))
def test_the_order_of_the_rows_changes_no_bit(rows):
    def merge(rows):
        table = np.array(rows)
        edges, found = merged(table[:, :2].astype(int), Weights(table[:, 2], ""))
        return edges.tolist(), found.values.tolist()

    edges, values = merge(rows)
    assert (edges, values) == merge(rows[::-1]) == merge([(b, a, w) for a, b, w in rows])
    assert set(map(tuple, edges)) == {(min(a, b), max(a, b)) for a, b, w in rows if w and a != b}
    assert all(value > 0 for value in values)
