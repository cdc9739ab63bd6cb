"""The network model. Statistical checks have the harness's tolerance, a false alarm in 10⁴."""

import math
import pickle
from collections import defaultdict
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from episweep.errors import EpisweepError
from episweep.kernels.changes.controller import Playback
from episweep.kernels.changes.model import timeline_of
from episweep.kernels.interface.graph import from_edges
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.models.network import barabasi_albert, network
from episweep.kernels.random.streams import replica_streams
from tests.kernels.harness import (
    Disagreement,
    assert_exact_law,
    assert_reference_means,
    assert_same_law,
)
from tests.twins.network import network as twin

KITE = from_edges(np.array([[0, 1], [0, 2], [1, 2], [2, 3]]), range(4))
RULES = [{}, {"J": 1.5}, {"immunity": False}, {"J": 3.0, "q": 0.6}]
SIZES = [1, pytest.param(10, marks=pytest.mark.trial)]


def streams(replicas):
    return replica_streams(1, np.arange(replicas))


def run(replicas, t_max, **values):
    """Points share their streams here, so that they can be compared bit for bit."""
    p = network.bind(values)
    network.check(p)
    return run_replicas(network, p, streams(replicas), np.arange(t_max + 1))


def assert_equal_runs(a, b):
    for curve in "SIRC":
        np.testing.assert_array_equal(a[curve], b[curve])


def kite_law(steps, beta, gamma, initial, J=0.0, immunity=True):
    """The exact law of 5·C + I, from the Markov chain. An s was ill, and is susceptible again."""
    starts = list(combinations(range(4), initial))
    law = {tuple("SI"[node in ill] for node in range(4)): 1 / len(starts) for ill in starts}
    around = np.split(KITE.neighbours, KITE.offsets[1:-1])

    def fates(state, node):
        if state[node] == "I":
            return [("I", 1 - gamma), ("R" if immunity else "s", gamma)]
        ill = sum(state[other] == "I" for other in around[node]) * (state[node] != "R")
        escape = (1 - beta * math.exp(-J * ill / len(around[node]))) ** ill
        return [(state[node], escape), ("I", 1 - escape)]

    for _ in range(steps):
        law, before = defaultdict(float), law
        for state, chance in before.items():
            for fate in product(*(fates(state, node) for node in range(4))):
                letters, chances = zip(*fate, strict=True)
                law[letters] += chance * math.prod(chances)
    outcomes = [5 * (4 - state.count("S")) + state.count("I") for state in law]
    return np.bincount(outcomes, list(law.values()), minlength=25)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("rule", [*RULES[:3], {"J": 1.0, "immunity": False, "initial": 2}])
def test_exact_law_on_four_nodes(rule, size):
    values = {"beta": 0.45, "gamma": 0.3, "initial": 1} | rule
    ours = run(15_000 * size, 5, graph=KITE, **values)
    outcomes = 5 * ours["C"] + ours["I"]

    def compare(**wrong):
        assert_exact_law({t: (outcomes[:, t], kite_law(t, **values | wrong)) for t in (1, 2, 5)})

    compare()
    for wrong in ({"beta": 0.5}, {"gamma": 0.33}, {"J": values.get("J", 0) + 0.3}):
        with pytest.raises(Disagreement):
            compare(**wrong)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("rule", "wrong"),
    [
        ({}, {"beta": 0.18}),
        ({"immunity": False}, {"gamma": 0.24}),
        ({"J": 6.0, "q": 0.6}, {"q": 0.3}),
        ({"J": 6.0, "q": 1.0, "immunity": False}, {"J": 4.0}),
        ({"J": 6.0, "q": 0.5, "graph": "own"}, {"q": 0.1}),
        ({"J": 4.0, "q": 0.5, "N": 6, "m": 4, "beta": 0.5, "initial": 1}, {"q": 0.0}),
    ],
)
def test_same_law_as_the_twin(rule, wrong, size):
    values = {"N": 120, "m": 2, "beta": 0.15, "gamma": 0.2, "initial": 4} | rule
    own = barabasi_albert(120, 2, 5) if values.pop("graph", None) else None
    plain = twin(1000 * size, 20, 1, own=own and own.edges, **values)
    values["graph"] = own or "fresh"
    assert_same_law(run(1500 * size, 20, **values), plain, [1, 3, 8, 20])
    with pytest.raises(Disagreement):
        assert_same_law(run(1500, 20, **values | wrong), plain, [1, 3, 8, 20])


@pytest.mark.parametrize("J", [0.0, 1e-300], ids=["first passage", "stepping"])
def test_agrees_with_ndlib(J):
    table = pd.read_csv(Path(__file__).parents[2] / "reference/network_ndlib.csv", comment="#")

    def compare(error):
        cases = {}
        for (beta, gamma), rows in table.groupby(["beta", "gamma"]):
            rates = {"beta": beta * error, "gamma": gamma, "J": J}
            ours = run(1500, 40, graph="shared", N=300, m=3, initial=5, **rates)
            for row in rows.itertuples():
                values = ours[row.curve][:, row.time]
                cases[beta, row.curve, row.time] = values, row.mean, row.deviation, row.replicas
        assert_reference_means(cases, rounding=1e-4)

    compare(1.0)
    with pytest.raises(Disagreement):
        compare(1.1)


@pytest.mark.parametrize("m", [1, 3])
def test_degree_law(m):
    degrees = barabasi_albert(100_000, m, 1).degrees
    k, law = np.arange(m, 200), np.zeros(201)
    law[k] = 2 * m * (m + 1) / (k * (k + 1) * (k + 2))
    law[200] = 1 - law.sum()
    assert_exact_law({"degrees": (np.minimum(degrees, 200), law)})
    without_preference = m - 1 + np.random.default_rng(1).geometric(1 / (m + 1), len(degrees))
    with pytest.raises(Disagreement):
        assert_exact_law({"degrees": (without_preference, law)})


@cache
def mean_degrees(nodes):
    return np.mean([barabasi_albert(nodes, 3, seed).degrees for seed in range(100)], axis=0)


@pytest.mark.parametrize("joined", [100, 400, 1500])
@pytest.mark.parametrize("nodes", [2000, 6000])
def test_degree_grows_as_the_root_of_time(nodes, joined):
    """Within 4%: some four standard errors of a mean over 100 graphs and 100 nodes."""
    times = np.arange(joined, joined + 100)
    ratio = mean_degrees(nodes)[times - 1] / (3 * np.sqrt(nodes / times))
    assert ratio.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("N", "m"), [(2, 1), (5, 4), (30, 25), (500, 3)])
def test_each_node_joins_with_m_links(N, m):
    made = np.bincount(barabasi_albert(N, m, 2).edges[:, 1], minlength=N)
    assert made.tolist() == [min(node, m) for node in range(N)]


def test_shared_graph_is_the_one_offered_to_scripts():
    graph = barabasi_albert(200, 3, 7)
    copy = pickle.loads(pickle.dumps(graph))
    assert copy == graph != barabasi_albert(200, 3, 8)
    assert not copy.neighbours.flags.writeable
    assert_equal_runs(run(5, 30, graph="shared", N=200, graph_seed=7), run(5, 30, graph=copy))


def test_fresh_graphs_differ_between_replicas():
    p = network.bind({"N": 50})
    timeline = timeline_of(network, p, 0)
    assert len({Playback(timeline, stream)(0)["graph"] for stream in streams(5)}) == 5


chances = st.sampled_from([0.0, 1e-300, 1e-12, 1.0]) | st.floats(0, 1)


@st.composite
def points(draw):
    N = draw(st.integers(2, 40))
    edges = st.lists(st.tuples(*[st.integers(0, N - 1)] * 2), max_size=80)
    own = edges.map(lambda edges: from_edges(np.array(edges, int).reshape(-1, 2), range(N)))
    return {
        "N": N,
        "m": draw(st.integers(1, N - 1)),
        "initial": draw(st.integers(1, N)),
        "graph": draw(st.sampled_from(["fresh", "shared"]) | own),
        "J": draw(st.sampled_from([0.0, 0.0, 2.0, 1e300])),
        "immunity": draw(st.booleans()),
    } | {name: draw(chances) for name in ("beta", "gamma", "q")}


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(points())
def test_invariants(values):
    whole = run(3, 25, **values)
    S, I, R, C = (whole[curve] for curve in "SIRC")
    assert (values["N"] == S + I + R).all()
    assert min(S.min(), I.min(), R.min(), np.diff(C).min(), np.diff(R).min()) >= 0
    assert (I[:, 0] == values["initial"]).all()
    assert (C == I + R).all() if values["immunity"] else (C >= I).all() and not R.any()
    assert_equal_runs(run(2, 6, **values), {curve: whole[curve][:2, :7] for curve in "SIRC"})

    p = network.bind(values)
    frame_at = Playback(timeline_of(network, p, 25), streams(3)[2])
    graph, frames = frame_at(0)["graph"], np.array([frame_at(k)["state"] for k in range(26)])
    for state, curve in enumerate((S, I, R)):
        assert (frames == state).sum(axis=1).tolist() == curve[2].tolist()
    ill = frames == 1
    assert np.logical_or.accumulate(ill).sum(axis=1).tolist() == C[2].tolist()
    for time, node in np.argwhere(ill[1:] & ~ill[:-1]):
        assert ill[time, graph.neighbours[graph.offsets[node] : graph.offsets[node + 1]]].any()


@pytest.mark.parametrize("J", [0.0, 1e-300])
def test_certain_and_impossible_events(J):
    ring = from_edges(np.array([[i, (i + 1) % 7] for i in range(7)]), range(7))
    values = {"graph": ring, "initial": 1, "J": J}
    assert run(1, 5, beta=1.0, gamma=1.0, **values)["I"].tolist() == [[1, 2, 2, 2, 0, 0]]
    assert run(1, 4, beta=1.0, gamma=0.0, **values)["I"].tolist() == [[1, 3, 5, 7, 7]]
    assert run(1, 2, beta=0.0, gamma=0.0, **values)["final_size"].tolist() == [1 / 7]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"N": 3, "m": 3, "initial": 1}, "m = 3"),
        ({"N": 9}, "initial = 10"),
        ({"N": 10**10}, "N = 10,000,000,000"),
        ({"graph": KITE}, "initial = 10"),
        ({"graph": KITE, "initial": 1, "N": 5}, "N = 5"),
        ({"graph": KITE, "initial": 1, "m": 4, "J": 1.0, "q": 0.5}, "m = 4"),
        ({"graph_seed": 3}, "graph_seed = 3"),
    ],
)
def test_impossible_points_are_refused_by_name(values, named):
    with pytest.raises(ValueError, match=named):
        network.check(network.bind(values))


@pytest.mark.parametrize(
    ("arguments", "named"), [((3, 3), "m = 3"), ((9, 0), "m = 0"), ((9, 2, -1), "seed = -1")]
)
def test_impossible_graphs_are_refused_by_name(arguments, named):
    with pytest.raises(EpisweepError, match=named):
        barabasi_albert(*arguments)


def test_golden_numbers():
    """If these change, so must the model's version."""
    assert network.version == 1
    assert barabasi_albert(1000, 3, 0).digest[:16] == "dd9653fdc1b3c78b"
    cases = [run(2, 30, N=1000, **rule)["C"][:, -1].tolist() for rule in RULES]
    assert cases == [[660, 702], [411, 526], [843, 878], [439, 461]]
