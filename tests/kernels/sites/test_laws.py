"""Declared models in space against their exact laws on a few sites, and their twin on more.

Every rule has a parameter `k` that scales one rate. Each comparison must reject k = 1.1.
"""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import episweep
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import point_key, replica_streams
from episweep.sweeps.definitions.models import resolve_model
from tests.kernels.harness import (
    Disagreement,
    assert_exact_law,
    assert_reference_means,
    assert_same_law,
)
from tests.twins import sites
from tests.twins.site_chain import Chain
from tests.twins.sites import Rule
from tests.twins.spaces import Network

system, trial = pytest.mark.system, pytest.mark.trial


def cases(*axes, quick=(), slow=()):
    """All combinations. Those that are not named as quick or slow are trials."""
    every = list(product(*axes))
    assert {*quick, *slow} <= {*every}
    return [
        pytest.param(*each, marks=[] if each in quick else system if each in slow else trial)
        for each in every
    ]


def declared(method="exact", outputs=None, **flows):
    return {
        "method": method,
        "parameters": {"k": 1.0, "cases": 1, "immune": 0},
        "initial": {"S": "rest", "I": "cases", "R": "immune"},
        "flows": flows,
        "outputs": outputs or {},
    }


LINEAR = declared(
    infection="S -> I : k * S * (0.5 * mix(I) + 0.1 * mix(R))",
    recovery="I -> R : 0.6 * I",
    waning="R -> S : 0.2 + 0.15 * mix(S)",
    relapse="R -> I : 0.2 * mix(I)",
    move="I | S -> S | I : 0.2",
    meeting="I | I -> R | S : 0.1",
)
# mix(I + R) is often 0, and mix(1) differs at edges and hubs.
CURVED = declared(
    infection="S -> I : k * (mix(I) / mix(I + R) + (mix(I) > 1) * exp(-mix(R) / 2))",
    recovery="I -> R : 0.2 + (mix(S) / mix(1)) ^ 2",
    waning="R -> S : 0.8 if mix(R) >= 1 and not mix(I) else 0.1",
    move="R | S -> S | R : 0.3 * sqrt(mix(I))",
)
TOTALS = declared(
    outputs={"prevalence": "I / N", "calm": "(S + 1) / N"},
    infection="S -> I : k * (0.6 * calm * mix(I) + 0.5 * prevalence)",
    recovery="I -> R : 0.2 + prevalence",
    move="I | R -> R | I : calm",
)
SEASONAL = declared(
    infection="S -> I : k * 0.7 * (1 + sin(3 * t)) * mix(I)",
    recovery="I -> R : 0.4 * t / (1 + mix(R))",
    pulse="S -> R : 300 if t >= 1 and t < 1.001 else 0",
    move="I | S -> S | I : 0.2 * t",
)
FATIGUE = declared(
    infection="S -> I : k * mix(I) / (1 + 0.2 * infection)",
    recovery="I -> R : 0.2 + 0.1 * recovery",
)
OUTBREAK = declared(infection="S -> I : k * 0.6 * mix(I)", recovery="I -> R : 0.5")
MOVING = declared(
    infection="S -> I : k * 0.8 * (mix(I) > 0)",
    recovery="I -> R : 0.5",
    move="I | R -> R | I : 0.5",
)
# Soon nearly all neighbours of a case are cases, so proposals along edges are wasted.
WASTEFUL = declared(infection="S -> I : k * 2 * mix(I)", recovery="I -> S : 0.04")
STEPS = declared(
    "synchronous",
    infection="S -> I : k * 0.8 * (1 - 0.6 ^ mix(I))",
    warning="S -> R : 0.1 * mix(R) / mix(I + R)",
    recovery="I -> R : 0.1 + 0.3 * mix(S) / mix(1)",
    cure="I -> S : 0.1",
    waning="R -> S : 0.05",
)
TIMED_STEPS = declared(
    "synchronous",
    outputs={"prevalence": "I / N"},
    infection="S -> I : k * min(0.8, 0.3 * mix(I) + 0.2 * prevalence)",
    recovery="I -> R : 0.7 if t == 1 else 0.1",
    waning="R -> S : 0.1 * t",
)
OUTBREAK_STEPS = declared(
    "synchronous", infection="S -> I : 1 - (1 - 0.45 * k) ^ mix(I)", recovery="I -> R : 0.5"
)
WAVE = declared(
    "synchronous",
    infection="S -> I : 1 - (1 - 0.3 * k) ^ mix(I)",
    recovery="I -> R : 0.06",
    cure="I -> S : 0.1",
)
RULES = {
    "linear": LINEAR,
    "curved": CURVED,
    "moving": MOVING,
    "totals": TOTALS,
    "steps": STEPS,
    "timed steps": TIMED_STEPS,
}

METHODS = ["exact", "synchronous"]
RING = {"kind": "chain", "L": 6}
LATTICES = {
    f"{label}, {edges}": {"kind": kind, "L": L, "edges": edges} | more
    for (label, kind, L, more), edges in product(
        [
            ("chain", "chain", 9, {}),
            ("square", "square", 4, {}),
            ("8 neighbours", "square", 4, {"neighbours": 8}),
            ("triangular", "triangular", 4, {}),
            ("honeycomb", "honeycomb", 4, {}),
            ("cubic", "cubic", 3, {}),
        ],
        ["periodic", "closed"],
    )
} | {"honeycomb, odd": {"kind": "honeycomb", "L": 5, "edges": "closed"}}


def simulated(declaration, replicas, t_max, **keys):
    cube = episweep.simulate(
        declaration, replicas=replicas, t_max=t_max, record_every=1, seed=1, **keys
    )
    return {name: cube[name].values for name in cube}


def assert_holds_and_can_fail(check):
    check(1.0)
    with pytest.raises(Disagreement):
        check(1.1)


def assert_follows(chain, declaration, t_max, replicas=20_000, **keys):
    """The joint law of the counts at t_max, and the flows' mean totals."""
    rule, base = chain.rule, chain.rule.space.size + 1
    digits = base ** np.arange(len(rule.compartments))
    law = np.bincount(chain.counts @ digits, chain.law, base * digits[-1])

    def check(k):
        ours = simulated(declaration, replicas, t_max, k=k, **keys)
        outcomes = digits @ [ours[name][:, -1].astype(int) for name in rule.compartments]
        assert_exact_law({"counts": (outcomes, law / law.sum())})
        means = zip(rule.flows, chain.events, strict=True)
        assert_reference_means({name: (ours[name][:, -1], m, 0, np.inf) for name, m in means})

    assert_holds_and_can_fail(check)


def assert_like_twin(twin, declaration, columns, **keys):
    """Rounded, since a tie between two radii must not depend on the order of a sum."""
    replicas, t_max = 2 * len(twin["peak"]), columns[-1]
    record = [name for name in twin if twin[name].ndim == 2]

    def check(k):
        ours = simulated(declaration, replicas, t_max, k=k, record=record, **keys)
        both = ({name: np.round(each[name], 7) for name in twin} for each in (ours, twin))
        assert_same_law(*both, columns)

    assert_holds_and_can_fail(check)


def from_file(tmp_path, edges, is_weighted):
    """The file, and the same graph for the twin."""
    edges = [(a, b, weight if is_weighted else 1) for a, b, weight in edges]
    rows = [row if is_weighted else row[:2] for row in [("source", "target", "weight"), *edges]]
    path = tmp_path / "graph.csv"
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return str(path), Network(np.max(np.array(edges, int)[:, :2]) + 1, edges)


# Exact laws


def random_rule(seed, method):
    """Every transition has a curved chance of at most 0.45, and `k` scales that of S -> I."""
    rng = np.random.default_rng(seed)

    def curved():
        a, b = rng.choice(["S", "I", "R", "S + I", "I + 2 * R", "1 - I"], 2, replace=False)
        shape = rng.choice(
            [
                f"exp(-mix({a}) * mix({b}))",
                f"(mix({a}) > mix({b}))",
                f"mix({a}) / (mix({a}) + mix({b}))",
                f"min(1, mix({a}) ^ 2 / 4)",
                f"1 / (1 + mix({a}) + 3 * mix({b}))",
            ]
        )
        return f"({rng.uniform(0.03, 0.12):.2f} + {rng.uniform(0.1, 0.33):.2f} * {shape})"

    flows = {
        f"{a}_to_{b}": f"{a} -> {b} : {'k * ' if a + b == 'SI' else ''}{curved()}"
        for a, b in product("SIR", repeat=2)
        if a != b
    }
    pairs = [f"{a} | {b}" for a, b in product("SIR", repeat=2)]
    for number in range(3 if method == "exact" else 0):
        before, after = rng.choice(pairs, 2, replace=False)
        flows[f"pair_{number}"] = f"{before} -> {after} : {curved()}"
    return declared(method, **flows) | {"space": RING, "active": ["I"]}


@pytest.mark.parametrize(
    ("method", "seed"),
    cases(METHODS, range(25), slow=[("exact", 0), ("exact", 1), ("synchronous", 1)]),
)
def test_a_random_rule_on_a_ring_follows_its_exact_law(method, seed):
    rule = random_rule(seed, method)
    start = {"cases": 1 + seed % 2, "immune": 1, "start": ("centre", "random")[seed % 2]}
    assert_follows(Chain(Rule(rule, **start)).advance([0, 3]), rule, 3, **start)


@pytest.mark.parametrize(
    ("name", "edges"),
    cases(
        RULES,
        ["periodic", "closed"],
        slow=[
            ("linear", "closed"),
            ("curved", "closed"),
            ("totals", "periodic"),
            ("steps", "closed"),
            ("timed steps", "periodic"),
        ],
    ),
)
def test_each_kind_of_rule_follows_its_exact_law(name, edges):
    rule = RULES[name] | {"space": RING | {"edges": edges}}
    assert_follows(Chain(Rule(rule, immune=1)).advance([0, 3]), rule, 3, immune=1)


@system
def test_rates_with_t_follow_the_master_equation_through_a_short_pulse():
    rule = SEASONAL | {"space": RING}
    times = np.union1d(np.linspace(0, 2, 81), [1.001])
    assert_follows(Chain(Rule(rule)).advance(times), rule, 2, replicas=6000)


KITE = [(0, 1, 2.5), (0, 2, 0.25), (0, 3, 1), (0, 4, 0.5), (1, 2, 3), (4, 5, 0.1)]


@pytest.mark.parametrize(
    ("name", "edges"),
    cases(
        RULES,
        ["plain", "weighted"],
        slow=[("linear", "plain"), *product(["linear", "curved", "steps"], ["weighted"])],
    ),
)
def test_a_graph_from_a_file_follows_its_exact_law(name, edges, tmp_path):
    path, graph = from_file(tmp_path, KITE, edges == "weighted")
    rule = RULES[name] | {"space": {"kind": "file"}}
    chain = Chain(Rule(rule, graph=graph, immune=1)).advance([0, 3])
    assert_follows(chain, rule, 3, graph=path, immune=1)


@trial
@pytest.mark.parametrize("name", ["linear", "curved", "steps"])
def test_fresh_random_graphs_follow_the_mean_law_of_all_graphs(name):
    """On 4 nodes at a mean degree of 1.5, all 64 graphs are equally likely. Many have a loner."""
    rule = RULES[name] | {"space": {"kind": "erdos-renyi", "N": 4, "degree": 1.5}}
    pairs = np.array([(a, b, 1) for a, b in combinations(range(4), 2)])
    graphs = (Network(4, pairs[list(has)]) for has in product([False, True], repeat=6))
    chains = [Chain(Rule(rule, graph=graph)).advance([0, 3]) for graph in graphs]
    mean = chains[0]
    mean.law = np.mean([chain.law for chain in chains], axis=0)
    mean.events = np.mean([chain.events for chain in chains], axis=0)
    assert_follows(mean, rule, 3)


@system
@pytest.mark.parametrize("method", METHODS)
def test_an_outbreak_on_a_ring_ends_at_the_nearest_vacancies(method):
    """Large lattices are laid out only as the outbreak arrives, which must not show."""
    rule = {
        "method": method,
        "space": {"kind": "chain", "L": 200},
        "parameters": {"k": 1.0},
        "initial": {"S": "rest", "I": 1, "V": "k * 10"},
        "flows": {"infection": "S -> I : mix(I) / 2"},
    }
    # A gap of this size can lie round the centre in so many ways, and 8 vacancies lie elsewhere.
    size = np.arange(199)
    law = size * special.comb(198 - size, 8) / special.comb(199, 10)

    def check(k):
        cube = episweep.simulate(rule, k=k, replicas=5000, t_max=800, record_every=800, seed=1)
        sizes = cube["I"].values[:, -1]
        assert_exact_law({"size": (sizes.astype(int), law)})
        assert_reference_means({"size": (sizes, size @ law, 0, np.inf)})

    assert_holds_and_can_fail(check)


@system
def test_a_front_meets_vacancies_as_if_they_were_drawn_without_replacement():
    rule = {
        "method": "synchronous",
        "space": {"kind": "square", "L": 40},
        "parameters": {"k": 1.0},
        "initial": {"S": "rest", "I": 1, "V": "k * 500"},
        "flows": {"infection": "S -> I : mix(I) > 0", "found": "V -> I : mix(I) > 0"},
    }

    def check(k):
        found = simulated(rule, 500, 18, k=k)["found"].astype(int)
        reached = {t: 2 * t * (t + 1) for t in (1, 9, 18)}
        laws = {t: stats.hypergeom(40**2 - 1, 500, n).pmf(range(501)) for t, n in reached.items()}
        assert_exact_law({f"by step {t}": (found[:, t], law) for t, law in laws.items()})

    assert_holds_and_can_fail(check)


@system
@pytest.mark.parametrize("method", METHODS)
def test_an_outbreak_that_visits_every_site_finds_the_declared_counts(method):
    rule = {
        "method": method,
        "space": {"kind": "square", "L": 40},
        "initial": {"S": "rest", "I": 1, "V": 300, "W": 7},
        "flows": {f"from_{name}": f"{name} -> I : mix(I) / 4" for name in "SVW"},
    }
    ours = simulated(rule, 10, 300)
    for name, count in {"S": 40**2 - 308, "V": 300, "W": 7}.items():
        assert (ours[f"from_{name}"][:, -1] == count).all()


# The twin


@trial
@pytest.mark.parametrize("name", RULES)
def test_the_twin_follows_the_exact_law(name):
    rule = Rule(RULES[name] | {"space": RING}, immune=1)
    chain = Chain(rule).advance([0, 3])

    def check(k):
        twin = sites.run(Rule(rule.declaration, immune=1, k=k), 8000, 3, seed=2)
        means = zip(rule.flows, chain.events, strict=True)
        assert_reference_means({name: (twin[name][:, -1], m, 0, np.inf) for name, m in means})

    assert_holds_and_can_fail(check)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        *cases(["linear", "curved", "totals"], LATTICES, slow=[("linear", "chain, periodic")]),
        # A chain's steps have their exact law above.
        *(pytest.param("steps", label, marks=system) for label in LATTICES if "chain" not in label),
    ],
)
def test_each_lattice_agrees_with_its_twin(name, label):
    rule = RULES[name] | {"space": LATTICES[label]}
    start = {"immune": 2, "cases": 3 if "chain" in label else 1}
    twin = sites.run(Rule(rule, **start), 2500 if name == "steps" else 8000, 3, seed=2)
    assert_like_twin(twin, rule, [1, 3], **start)


@trial
@pytest.mark.parametrize("rule", [LINEAR, STEPS], ids=["exact", "synchronous"])
def test_a_random_start_agrees_with_the_twin(rule):
    rule = rule | {"space": {"kind": "square", "L": 5, "edges": "closed"}, "start": "random"}
    twin = sites.run(Rule(rule, cases=4, immune=5), 2000, 2, seed=2)
    assert_like_twin(twin, rule, [1, 2], cases=4, immune=5)


@system
def test_first_cases_of_several_compartments_share_the_centre_at_random():
    rule = {
        "space": {"kind": "square", "L": 5, "edges": "closed"},
        "parameters": {"k": 1.0},
        "active": ["E", "mild", "severe"],
        "initial": {"S": "rest", "E": 2, "mild": 2, "severe": 1, "R": 4},
        "flows": {
            "infection": "S -> E : k * (0.2 * mix(mild) + 1.5 * mix(severe))",
            "onset": "E -> mild : 0.5",
            "worsening": "mild -> severe : 0.3",
            "recovery": "severe -> R : 0.4",
        },
        "outputs": {"I": "mild + severe"},
    }
    assert_like_twin(sites.run(Rule(rule), 4000, 3, seed=2), rule, [0, 1, 3])


@system
def test_rates_with_running_totals_agree_with_the_twin():
    rule = FATIGUE | {"space": {"kind": "triangular", "L": 5}}
    assert_like_twin(sites.run(Rule(rule), 3000, 2, seed=2), rule, [1, 2])


@trial
def test_rates_with_t_agree_with_the_twin():
    flows = {name: flow for name, flow in SEASONAL["flows"].items() if name != "pulse"}
    rule = SEASONAL | {"space": {"kind": "honeycomb", "L": 4}, "flows": flows}
    assert_like_twin(sites.run(Rule(rule), 3000, 2, seed=2, ceiling=40), rule, [1, 2])


@trial
@pytest.mark.parametrize(
    ("rule", "is_weighted"),
    [(LINEAR, False), (LINEAR, True), (CURVED, False), (STEPS, False), (STEPS, True)],
    ids=["linear", "linear, weighted", "curved", "steps", "steps, weighted"],
)
def test_a_graph_with_hubs_agrees_with_the_twin(rule, is_weighted, tmp_path):
    """Two hubs of degree 20 and 8, and leaves that are joined in a row."""
    links = [(0, b) for b in range(1, 21)] + [(1, b) for b in range(17, 24)]
    links += [(a, a + 1) for a in range(5, 10)]
    edges = [(a, b, (0.2, 1, 1.7)[(a + b) % 3]) for a, b in links]
    path, graph = from_file(tmp_path, edges, is_weighted)
    rule, start = rule | {"space": {"kind": "file"}}, {"start": "random", "cases": 5}
    twin = sites.run(Rule(rule, graph=graph, **start), 4000, 2, seed=2)
    assert_like_twin(twin, rule, [1, 2], graph=path, **start)


@trial
def test_a_rule_whose_proposals_come_to_be_wasted_agrees_with_the_twin():
    rule = WASTEFUL | {"space": {"kind": "square", "L": 6}}
    assert_like_twin(sites.run(Rule(rule), 1500, 40, seed=2), rule, [1, 2, 10, 40])


@trial
@pytest.mark.parametrize(
    ("rule", "t_max"),
    [(OUTBREAK_STEPS, 24), (OUTBREAK, 10), (MOVING, 6)],
    ids=["synchronous", "exact", "with movement"],
)
def test_an_outbreak_among_vacancies_on_a_large_lattice_agrees_with_the_twin(rule, t_max):
    """The first cases fill a disc of radius 3."""
    rule, start = rule | {"space": {"kind": "square", "L": 40}}, {"cases": 29, "immune": 200}
    twin = sites.run(Rule(rule, **start), 600, t_max, seed=2)
    assert_like_twin(twin, rule, [1, t_max // 2, t_max], **start)


@pytest.mark.parametrize(
    "space",
    [
        pytest.param({"kind": "square", "L": 46, "edges": "closed"}, marks=system, id="closed"),
        pytest.param({"kind": "honeycomb", "L": 46}, marks=trial, id="periodic"),
    ],
)
def test_steps_that_change_many_sites_and_then_few_agree_with_the_twin(space):
    """The kernel visits every site while the wave lasts, and goes back to its lists after it."""
    rule = WAVE | {"space": space, "start": "random"}
    assert_like_twin(
        sites.run(Rule(rule, cases=60), 200, 60, seed=2), rule, [3, 10, 30, 60], cases=60
    )


@trial
@pytest.mark.parametrize("rule", [TOTALS, FATIGUE], ids=["outputs", "running totals"])
def test_totals_that_move_far_agree_with_the_twin(rule):
    """The kernel bounds a rate over a span of each total, which these runs leave."""
    rule = rule | {"space": {"kind": "triangular", "L": 12}}
    assert_like_twin(sites.run(Rule(rule, cases=7), 600, 8, seed=2), rule, [2, 4, 8], cases=7)


PLANE = {"kind": "plane", "N": 14, "L": 7.0, "speed": 1.3, "reach": 1.1, "delta": 0}
PLANES = {
    "plain": {},
    "tails": {"delta": 3},
    "still": {"still": ["I"]},
    "tails and still": {"delta": 2, "still": ["S", "R"], "L": 6.0},
    "a reach beyond half the box": {"L": 2.0, "speed": 2.7, "N": 8},
}


@pytest.mark.parametrize(
    ("label", "start"), cases(PLANES, ["centre", "random"], slow=[("tails and still", "centre")])
)
def test_a_plane_agrees_with_its_twin(label, start):
    """mix(1) makes every agent's tail count, and not just those of the cases."""
    rule = STEPS | {"space": PLANE | PLANES[label], "start": start}
    assert_like_twin(sites.run(Rule(rule, cases=3), 3000, 6, seed=2), rule, [1, 2, 6], cases=3)


CHANGES = {
    "lockdown": {"parameter": "k", "factor": 0.25, "start": 1, "duration": 1},
    "jab": {"immunise": 0.3, "start": 2},
    "test": {"isolate": 0.4, "start": 3},
}
TWIN_CHANGES = {1: {"k": 0.25}, 2: {"k": 1.0, "immunise": 0.3}, 3: {"isolate": 0.4}}
SQUARE = {"kind": "square", "L": 6}


@pytest.mark.parametrize(
    ("rule", "space"),
    [
        pytest.param(LINEAR, SQUARE, marks=trial, id="linear"),
        pytest.param(CURVED, SQUARE, marks=trial, id="curved"),
        pytest.param(TOTALS, SQUARE, marks=trial, id="totals"),
        pytest.param(STEPS, SQUARE, marks=system, id="steps"),
        pytest.param(
            STEPS, PLANE | {"N": 36, "L": 10.0, "delta": 3, "still": ["R"]}, marks=trial, id="plane"
        ),
    ],
)
def test_changes_midway_agree_with_the_twin(rule, space):
    rule, start = rule | {"space": space}, {"immune": 2, "cases": 9}
    twin = sites.run(Rule(rule, **start), 2000, 4, seed=2, changes=TWIN_CHANGES)
    assert_like_twin(twin, rule, [1, 2, 3, 4], changes=CHANGES, **start)


@trial
@pytest.mark.parametrize("rule", [OUTBREAK, OUTBREAK_STEPS], ids=["exact", "synchronous"])
def test_changes_among_vacancies_on_a_large_lattice_agree_with_the_twin(rule):
    rule, start = rule | {"space": SQUARE | {"L": 40}}, {"immune": 300, "cases": 5}
    twin = sites.run(Rule(rule, **start), 2000, 5, seed=2, changes=TWIN_CHANGES)
    assert_like_twin(twin, rule, [1, 2, 3, 5], changes=CHANGES, **start)


# The same bits

LARGE = {"kind": "square", "L": 40}
GRAPH = {"kind": "barabasi-albert", "N": 200, "degree": 4}


@system
@pytest.mark.parametrize(
    ("rule", "space"),
    [
        *product([LINEAR, CURVED, TOTALS, WASTEFUL, OUTBREAK, STEPS], [LARGE, GRAPH]),
        (OUTBREAK_STEPS, LARGE),
        (WAVE, LARGE),
        (STEPS, PLANE | {"N": 60, "delta": 2}),
    ],
)
def test_a_replica_does_not_depend_on_those_before_it(rule, space):
    model = resolve_model(rule | {"space": space}, Path())
    p, times = model.bind({"immune": 20}), np.arange(13.0)
    streams = replica_streams(point_key(model, {}, 1), np.arange(6))
    together = run_replicas(model, p, streams, times)
    assert len(np.unique(together["infection"][:, -1])) > 1
    for k in range(len(streams)):
        for name, alone in run_replicas(model, p, streams[k : k + 1], times).items():
            np.testing.assert_array_equal(alone[0], together[name][k], name)
