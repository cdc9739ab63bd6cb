"""Each family of random graphs has its law. The harness's level is the tolerance."""

import subprocess
import sys
import tracemalloc
from collections import Counter
from itertools import combinations
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from scipy import optimize, sparse, stats

import episweep
from episweep.errors import EpisweepError
from episweep.kernels.interface.graph import from_edges
from episweep.kernels.spaces import graphs, matching, wiring
from tests.kernels.harness import Disagreement, assert_exact_law, assert_same_law

DEFAULTS = {name: parameter.default for name, parameter in graphs.PARAMETERS.items()}


def point(kind, **values):
    graphs.check(p := SimpleNamespace(**DEFAULTS | values | {"kind": kind}))
    return p


def drawn(count, kind, **values):
    p, stream = point(kind, **values), wiring.stream_of(1)
    return [graphs.graph_for(p, stream) for _ in range(count)]


def matrix(graph):
    return sparse.csr_array((np.ones(len(graph.neighbours)), graph.neighbours, graph.offsets))


def triangles(graph):
    links = matrix(graph)
    return round(((links @ links) * links).sum() / 6)


def edge_set(graph):
    return frozenset(map(tuple, graph.edges.tolist()))


def assert_uniform(found, possible):
    places = {edges: place for place, edges in enumerate(possible)}
    outcomes = np.array([places[edge_set(graph)] for graph in found])
    assert_exact_law({"graphs": (outcomes, np.full(len(places), 1 / len(places)))})


def graphs_with_degrees(degrees):
    pairs = combinations(range(len(degrees)), 2)
    for edges in combinations(pairs, sum(degrees) // 2):
        if Counter(node for edge in edges for node in edge) == dict(enumerate(degrees)):
            yield frozenset(edges)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.sampled_from(list(graphs.OWN_KEYS)), st.integers(2, 40), st.data())
def test_graphs_are_simple_and_have_their_degrees(kind, N, data):
    values = {"N": N, "degree": data.draw(st.integers(0, N - 1))}
    if kind == "power-law":
        values |= {"max_degree": N // 2, "degree": data.draw(st.floats(1, max(1, N / 4)))}
    values["rewiring"] = data.draw(st.sampled_from([0, 0.5, 1]))
    try:
        [graph] = drawn(1, kind, **values)
    except ValueError:
        assume(False)
    tidy = from_edges(graph.edges, range(N))
    assert tidy.offsets.tolist() == graph.offsets.tolist()
    owners = np.repeat(np.arange(N), graph.degrees)
    assert (graph.neighbours[np.lexsort([graph.neighbours, owners])] == tidy.neighbours).all()
    if kind == "regular":
        assert set(graph.degrees) == {values["degree"]}
    elif kind == "small-world":
        assert graph.degrees.sum() == N * values["degree"]
    elif kind == "power-law":
        assert 1 <= graph.degrees.min() <= graph.degrees.max() <= N // 2
    elif kind == "erdos-renyi" and values["degree"] in (0, N - 1):
        assert set(graph.degrees) == {values["degree"]}


def test_erdos_renyi_gives_each_graph_of_four_nodes_its_chance():
    pairs = list(combinations(range(4), 2))
    found = drawn(4000, "erdos-renyi", N=4, degree=1.2)
    codes = np.array([sum(2 ** pairs.index(edge) for edge in edge_set(g)) for g in found])
    edges = np.bitwise_count(np.arange(64))
    assert_exact_law({"graphs": (codes, 0.4**edges * 0.6 ** (6 - edges))})
    with pytest.raises(Disagreement):
        assert_exact_law({"graphs": (codes, 0.44**edges * 0.56 ** (6 - edges))})


def test_erdos_renyi_has_binomial_degrees():
    [graph] = drawn(1, "erdos-renyi", N=100_000, degree=3.7)
    degrees, k = graph.degrees[::4], np.arange(40)  # these nodes seldom share an edge
    assert_exact_law({"degrees": (degrees, stats.binom.pmf(k, 99_999, 3.7 / 99_999))})
    with pytest.raises(Disagreement):
        assert_exact_law({"degrees": (degrees, stats.binom.pmf(k, 99_999, 3.9 / 99_999))})


def test_more_edges_than_expected_give_the_same_graph():
    streams = wiring.stream_of(1), wiring.stream_of(1)
    tight, ample = (wiring.erdos_renyi(s, 99, 5, n) for s, n in zip(streams, (0, 999), strict=True))
    assert tight.tolist() == ample.tolist()
    assert streams[0].tolist() == streams[1].tolist()


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.trial)])
def test_the_seventy_regular_graphs_of_six_nodes_are_equally_likely(degree, monkeypatch):
    possible = list(graphs_with_degrees([degree] * 6))
    assert_uniform(drawn(4000, "regular", N=6, degree=degree), possible)
    monkeypatch.setattr(matching, "_MOST_SWITCHES", 0)  # repairs alone are biased
    with pytest.raises(Disagreement):
        assert_uniform(drawn(4000, "regular", N=6, degree=degree), possible)


def test_graphs_with_a_hub_are_equally_likely():
    degrees, stream = np.array([4, 3, 2, 1, 1, 1], np.uint32), wiring.stream_of(1)
    wired = (matching._with_degrees(stream, degrees) for _ in range(2000))
    found = [episweep.Graph(*links, range(6)) for links in wired if links]
    assert len(found) > 1800
    assert_uniform(found, list(graphs_with_degrees(degrees.tolist())))


def test_a_large_regular_graph_has_a_poisson_number_of_triangles():
    """Its mean is (degree − 1)³ / 6, in the limit of uniform graphs."""
    counts = np.array([triangles(g) for g in drawn(400, "regular", N=500, degree=4)])
    assert_exact_law({"triangles": (counts, stats.poisson.pmf(np.arange(40), 27 / 6))})
    with pytest.raises(Disagreement):  # that of Erdős–Rényi
        assert_exact_law({"triangles": (counts, stats.poisson.pmf(np.arange(40), 64 / 6))})


@pytest.mark.trial
@pytest.mark.parametrize(("N", "degree"), [(20, 4), (100, 10), (100, 40), (400, 20)])
def test_regular_graphs_have_the_triangles_of_thoroughly_switched_ones(N, degree, monkeypatch):
    """Switches at random tend to the uniform law. The ratio's standard error is at most 0.4%."""
    count = 20_000 if N == 20 else 3000
    ours = np.array([triangles(graph) for graph in drawn(count, "regular", N=N, degree=degree)])
    monkeypatch.setattr(matching, "_SWITCHES_AN_EDGE", 40)
    monkeypatch.setattr(matching, "_MOST_SWITCHES", 10**9)
    even = np.array([triangles(graph) for graph in drawn(count, "regular", N=N, degree=degree)])
    assert ours.mean() == pytest.approx(even.mean(), rel=0.01)


def shapes(found):
    rows = [(triangles(g), g.degrees.var(), g.degrees[0], g.degrees[-1]) for g in found]
    return dict(zip(("triangles", "variance", "first", "last"), np.array(rows).T, strict=True))


def test_small_world_agrees_with_networkx():
    theirs = (nx.watts_strogatz_graph(40, 6, 0.3, seed) for seed in range(300))
    twin = shapes([from_edges(np.array(graph.edges), range(40)) for graph in theirs])
    assert_same_law(shapes(drawn(300, "small-world", N=40, rewiring=0.3)), twin, [])
    with pytest.raises(Disagreement):
        assert_same_law(shapes(drawn(300, "small-world", N=40, rewiring=0.34)), twin, [])


def test_a_small_world_without_rewiring_is_the_ring():
    [graph] = drawn(1, "small-world", N=11, degree=4, rewiring=0)
    assert edge_set(graph) == {tuple(sorted(e)) for e in nx.circulant_graph(11, [1, 2]).edges}


def test_barabasi_albert_is_that_of_the_network_model():
    [shared] = drawn(1, "barabasi-albert", N=300, degree=4, graph="shared", graph_seed=7)
    assert shared == episweep.barabasi_albert(300, 2, 7)
    stream = wiring.stream_of("barabasi-albert", 300, 2, 7)
    fresh = graphs.graph_for(point("barabasi-albert", N=300, degree=4), stream)
    assert edge_set(fresh) == edge_set(shared)


def power_law(mean, exponent, most):
    """The lower end is found as a real number, by another method than the kernel's."""
    k = np.arange(1.0, most + 1)

    def law(lowest):
        weights = np.clip(k + 1 - lowest, 0, 1) * k**-exponent
        return weights / weights.sum()

    return np.r_[0, law(optimize.brentq(lambda lowest: law(lowest) @ k - mean, 1, most))]


@pytest.mark.parametrize(("degree", "exponent", "most"), [(6, 2.5, 0), (4.3, 2.1, 1000)])
def test_power_law_has_its_degrees(degree, exponent, most):
    [graph] = drawn(1, "power-law", N=100_000, degree=degree, exponent=exponent, max_degree=most)
    law = power_law(degree, exponent, most := most or 316)
    assert -np.diff(matching.shares_at_least(degree, exponent, most)) == pytest.approx(law)
    assert_exact_law({"degrees": (graph.degrees, law)})
    assert graph.degrees.max() > 0.8 * most
    with pytest.raises(Disagreement):
        assert_exact_law({"degrees": (graph.degrees, power_law(degree, exponent + 0.05, most))})


def test_power_law_is_uncorrelated_below_the_structural_cutoff():
    """The correlation of an edge's two degrees has a standard error of about 0.003 here."""

    def correlation(**values):
        [graph] = drawn(1, "power-law", N=40_000, exponent=2.3, **values)
        return np.corrcoef(np.repeat(graph.degrees, graph.degrees), graph.degrees[graph.neighbours])

    assert correlation()[0, 1] == pytest.approx(0, abs=0.012)
    assert correlation(max_degree=5000)[0, 1] < -0.012


def test_hubs_that_cannot_be_wired_are_an_error(monkeypatch):
    monkeypatch.setattr(matching, "_NODES_DRAWN", 0)
    with pytest.raises(EpisweepError, match="Lower max_degree"):
        drawn(1, "power-law", N=500, degree=100, exponent=1.01, max_degree=499)


@pytest.mark.parametrize(
    ("kind", "fresh", "shared"),
    [
        ("erdos-renyi", "66bbe9c6", "93f8be8a"),
        ("regular", "5cb879d6", "799be1cf"),
        ("small-world", "71ad1142", "faaa41b8"),
        ("barabasi-albert", "1e7ee7f2", "4a524160"),
        ("power-law", "de2c6772", "ce539665"),
    ],
)
def test_fresh_and_shared_graphs_keep_their_bits(kind, fresh, shared):
    first, second = drawn(2, kind, N=200)
    assert first.digest[:8] == fresh != second.digest[:8]
    stream = wiring.stream_of(2)
    one, other = (
        graphs.graph_for(point(kind, N=200, graph="shared", graph_seed=k), stream) for k in (0, 1)
    )
    assert one.digest[:8] == shared != other.digest[:8]
    assert stream.tolist() == wiring.stream_of(2).tolist()


@pytest.mark.parametrize("graph", ["fresh", "shared"])
@pytest.mark.parametrize("kind", graphs.OWN_KEYS)
def test_the_estimate_of_memory_is_above_what_is_used(kind, graph):
    drawn(1, kind, N=100, graph=graph)  # compiles
    tracemalloc.start()
    try:
        [found] = drawn(1, kind, N=20_000, graph=graph)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    p = point(kind, N=20_000, graph=graph)
    assert peak < graphs.bytes_to_wire(p) < 2.5 * peak
    assert found.degrees.mean() <= graphs.mean_degree(p)


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        ("erdos-renyi", {"N": 6}, "at most 5 neighbours"),
        ("erdos-renyi", {"graph_seed": 1}, 'unless graph = "shared"'),
        ("erdos-renyi", {"N": 10**9}, "GB of memory; the limit"),
        ("erdos-renyi", {"N": 10**10, "degree": 0}, "the limit"),
        ("regular", {"degree": 2.5}, "whole number"),
        ("regular", {"N": 11, "degree": 3}, "Make one of them even"),
        ("small-world", {"degree": 3}, "even number"),
        ("barabasi-albert", {"degree": 0}, "at least 2"),
        ("barabasi-albert", {"N": 3}, "fewer than N = 3"),
        ("power-law", {"max_degree": 10_000}, "below N"),
        ("power-law", {"N": 48}, "below the highest degree, 6"),
        ("power-law", {"degree": 1.5}, "from 1 to 100 have a mean of 1.8"),
    ],
)
def test_an_impossible_graph_is_refused(kind, values, message):
    with pytest.raises(ValueError, match=message):
        point(kind, **values)


@pytest.mark.system
def test_checking_needs_no_numba():
    script = "import sys, episweep.kernels.spaces.graphs; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
