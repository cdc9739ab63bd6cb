"""What a declaration with a space may say, and what is understood of it. Nothing is compiled."""

import pytest
from hypothesis import given, strategies as st

from episweep import EpisweepError, simulate
from episweep.kernels.compartments.description import describe_declaration
from episweep.kernels.compartments.expressions import evaluate, parse, substituted
from episweep.kernels.compartments.sites.rule import rule_of
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from tests.kernels.compartments.models import model_of
from tests.kernels.sites.models import sirv, with_flows

PLANE, GRAPH = {"kind": "plane"}, {"kind": "erdos-renyi"}


def planned(model, **keys):
    return plan_sweep(load_sweep({"model": model, **keys}))


REFUSED = [
    (sirv(space={"kind": "hexagonal"}), "Unknown kind of space"),
    (sirv() | {"space": "square"}, "must be a table"),
    (sirv(space={"kind": "square", "N": 9}), "follows from L"),
    (sirv(space={"kind": "square", "side": 9}), "Unknown key of a square space"),
    (sirv("mix(I) / neighbours"), r"write mix\(1\)"),
    (sirv("mix(share)"), "share is a total over the whole space"),
    (sirv("mix(recovery)"), "recovery is a total over the whole space"),
    (sirv(space={"kind": "chain", "neighbours": 8}), 'unless kind = "square"'),
    (sirv(space={"kind": "regular", "exponent": 3}), 'unless kind = "power-law"'),
    (sirv(space={"kind": "square", "L": [8, 16]}), "To sweep it"),
    (sirv(space={"kind": "square", "L": 2}), "too small for periodic"),
    (sirv(space={"kind": "honeycomb", "L": 9}), "even L"),
    (sirv(space={"kind": "cubic", "L": 2000}), "would need about 240 GB"),
    (sirv(space=PLANE | {"still": "Q"}), "Unknown still compartment"),
    (sirv(space=PLANE, method="exact"), "Use 'synchronous'"),
    (sirv(method="binomial"), "Use 'exact' or 'synchronous'"),
    (sirv(groups=["a", "b"]), "has no groups"),
    (sirv(dt=0.5), "has no dt"),
    (sirv(start="corner"), "'centre' or 'random'"),
    (sirv(parameters={"beta": 1, "gamma": 1, "L": 9}), "belongs to the space"),
    (sirv(parameters={"beta": 1, "gamma": 1, "N": 9}), "number of sites"),
    (sirv(initial={"S": "rest", "I": 2, "R": "rest"}), 'Only one compartment can be "rest"'),
    (sirv(initial={"S": 9, "I": 2, "R": 0}), "add up to 11, but the space has 1,600"),
    (sirv(initial={"S": "rest", "I": 2, "R": "N"}), "add up to 1,602"),
    (sirv(initial={"S": "rest", "I": -2, "R": 0}), "count of I is -2"),
    (with_flows(birth="-> S : 1"), "empty sites"),
    (with_flows(meeting="S + I -> 2 I : 1"), "changes one site"),
    (with_flows(move="I | V -> V : 1"), "two neighbours on each side"),
    (with_flows(move="I | V -> V | I : 1") | {"method": "synchronous"}, 'needs method = "exact"'),
    (sirv("mix(mix(I))"), "mix cannot stand inside mix"),
    (sirv(outputs={"C": "mix(I)"}), "mix belongs in the rate"),
]


@pytest.mark.parametrize(("model", "message"), REFUSED)
def test_a_mistake_is_refused_with_its_cause(model, message):
    with pytest.raises(EpisweepError, match=message):
        planned(model)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"kind": "chain", "neighbours": 8}}, 'unless kind = "square"'),
        ({"parameters": {"start": "random"}, "record": ["radius"]}, "measured from the centre"),
        ({"changes": {"growth": {"parameter": "L", "factor": 2, "start": 1}}}, "L cannot change"),
        ({"t_max": 1e9, "record_at": [1]}, "limit of 100,000,000 steps"),
    ],
)
def test_so_is_a_sweep_that_the_space_cannot_run(keys, message):
    with pytest.raises(EpisweepError, match=message):
        planned(sirv(method="synchronous"), **keys)


def test_a_space_that_cannot_fit_in_memory_is_refused_before_any_is_taken(monkeypatch):
    monkeypatch.setattr("episweep.kernels.interface.replicas.memory_limit", lambda: 16e9)
    with pytest.raises(EpisweepError, match=r"One replica needs about 60\.8 GB"):
        simulate(sirv(), L=40_000)


@pytest.mark.parametrize(
    "keys",
    [{"start": "random"}, {"method": "synchronous"}, {"flows": {"hop": "S | I -> I | S : 1"}}],
)
def test_what_belongs_to_a_space_is_refused_without_one(keys):
    with pytest.raises(EpisweepError, match="needs a space"):
        model_of({"initial": {"S": 9, "I": 1}, "flows": {"loss": "I -> S : I"}} | keys)


def test_released_parameters_may_have_the_new_names():
    model = {
        "method": "ode",
        "parameters": {"space": 2, "start": 3, "rest": 4},
        "initial": {"X": "rest"},
        "flows": {"gain": "-> X : space * start"},
    }
    assert simulate(model, t_max=1, start=5)["X"][0, -1] == pytest.approx(14)


def test_a_parameter_named_start_leaves_the_key_its_meaning():
    keys = {"parameters": {"beta": 1, "gamma": 1, "start": 30}, "start": "random"}
    model = model_of(sirv("beta * mix(I) * (t > start)", **keys))
    assert model.defaults["start"] == 30
    assert not model.declaration.starts_at_centre(model.bind({}))


def test_a_well_mixed_rate_draws_a_warning():
    with pytest.warns(match=r"where I is 0\. Write mix\(I\)"):
        model_of(sirv("beta * S * I / N"))


STAGES = {"initial": {"S": "rest", "A": 1, "B": 0}, "outputs": {"I": "A + B", "cases": "I"}}


def test_an_output_is_a_total_outside_mix_and_the_neighbours_sum_inside():
    model = model_of(sirv(**STAGES, flows={"infection": "S -> A : mix(I) / cases"}))
    assert "  infection: S -> A : mix(A + B) / (total A + total B)" in describe_declaration(
        model.declaration
    )
    with pytest.warns(match="the output I is the total"):
        model_of(sirv(**STAGES, flows={"worsening": "A -> B : I"}))


def test_a_central_start_without_first_cases_draws_a_warning():
    keys = {"initial": {"S": "rest", "A": 9}, "flows": {"f": "S -> A : mix(A)"}, "outputs": {}}
    with pytest.warns(match=r'has no effect.*active = \["A"\]'):
        assert "start" not in model_of(sirv(**keys, start="centre")).parameters


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flow", ["I | S -> I | I : 1", "V | I -> I | I : 1", "S -> I : 0.1"])
def test_those_whom_a_flow_infects_are_not_taken_for_carriers(flow):
    assert model_of(with_flows(further=flow)).active == ("I",)


def test_a_search_of_the_degree_takes_whole_numbers_where_the_family_needs_them():
    keys = {"threshold": {"half_width": 1}, "parameters": {"degree": {"low": 3, "high": 6}}}
    [axis] = planned(sirv(space={"kind": "regular"}), **keys).layout.axes
    assert axis.column("degree").tolist() == [3, 4, 5, 6]


def test_the_rest_is_what_is_left_at_each_point():
    model = model_of(sirv())
    d, p = model.declaration, model.bind({"L": 5, "kind": "cubic"})
    assert {k: v.item() for k, v in d.counts(d.constants(p)).items()} == {
        "S": 111,
        "I": 2,
        "R": 0,
        "V": 12,
    }
    assert model.population(p) == 125


def test_all_that_decides_the_results_is_in_the_version():
    swap = "I | V -> V | I : 1", "V | I -> I | V : 1", "I | V -> I | V : 1"
    models = [sirv(), sirv(start="random"), sirv(method="synchronous"), sirv(space=GRAPH)]
    models += [
        sirv(space={"kind": "square"}),
        sirv(space=PLANE),
        sirv(space=PLANE | {"still": "I"}),
    ]
    models += [with_flows(move=each) for each in swap]
    assert len({model_of(each).version for each in models}) == len(models)
    assert model_of(sirv(description="other words")).version == model_of(sirv()).version


def test_the_description_is_of_what_was_parsed():
    lines = describe_declaration(model_of(with_flows(move="I|V->V|I: share")).declaration)
    assert {"  S = the rest", "  move: I | V -> V | I : total I / N"} <= set(lines)


@pytest.mark.parametrize(
    ("rate", "degree", "expected"),
    [
        ("beta * S * mix(I) / 4", None, {"I": 0.5}),
        ("0.25 + mix(I + 3 * R) * beta", None, {None: 0.25, "I": 2, "R": 6}),
        ("mix(1 - I - V)", None, {"S": 1, "R": 1}),
        ("mix(I) / mix(1)", 4.0, {"I": 0.25}),
        ("mix(I) * exp(-gamma * mix(R))", None, {"I": 1}),
        ("mix(I) / mix(1)", None, None),
        ("mix(I)^2", 4.0, None),
        ("4 - mix(I)", 4.0, None),
        ("mix(I) * t", 4.0, None),
    ],
)
def test_a_rate_is_linear_if_its_parts_are_not_negative(rate, degree, expected):
    rule = rule_of(model_of(sirv(rate)).declaration)
    rates = rule.linear_rates({"beta": 2.0, "gamma": 0.0}, degree)
    named = rates and {
        None if state is None else rule.states[state]: part
        for state, part in rates["infection"].items()
    }
    assert named == expected


_FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "0", "1", "2"]),
    lambda each: st.builds(
        lambda form, *parts: form.format(*parts),
        st.sampled_from(["({} + {})", "({} - {})", "{} * {}", "({} < {})", "({} if {} else {})"])
        | st.sampled_from(["{} / (1 + abs({}))", "min({}, {})", "(2 ^ min({}, 9))"]),
        *[each] * 3,
    ),
    max_leaves=9,
)


@given(_FORMULAS, *[st.sampled_from([0.0, 1.0, 2.5])] * 2)
def test_working_out_a_part_of_a_formula_keeps_its_value(text, a, b):
    tree = parse(text, {"a": "a", "b": "b"})
    expected = evaluate(tree, {"a": a, "b": b})
    assert evaluate(substituted(tree, {"a": a}), {"b": b}) == pytest.approx(expected)
