"""What [changes] and [scenarios] refuse, each by name and before any work."""

import datetime

import pandas as pd
import pytest

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from tests.kernels.compartments.models import sir
from tests.sweeps.small import planned

BETA = {"parameter": "beta", "factor": 0.5}
AGES = sir("ode", groups=["young", "old"])
NAIVE = sir("binomial", outputs={"C": "N - S"})


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        ("grid", {"parameter": "L", "value": 9}, "L cannot change .* These can: beta, gamma"),
        ("network", {"parameter": "graph", "value": "shared"}, "graph cannot change"),
        (sir("ode"), {"parameter": "N", "factor": 2}, "N cannot change"),
        ("grid", {"parameter": "bta", "factor": 2}, "'bta'.* beta"),
        ("grid", BETA | {"factor": 4}, "With it, beta = 1.2 is not allowed"),
        ("grid", BETA | {"factor": 4, "when": "I > 9"}, "With it, beta = 1.2 is not allowed"),
        ("brownian", {"parameter": "τ", "value": 0.001}, "With it, tau = 0.001 rounds to no"),
        ("grid", BETA | {"value": 1}, "Give one of .* not factor and value"),
        ("grid", {"parameter": "beta"}, "Give one of factor"),
        ("grid", {"factor": 0.5}, "factor needs a parameter"),
        ("grid", BETA | {"end": 50}, "no key end. Give duration"),
        ("grid", BETA | {"strat": 5}, "'strat'.* start"),
        ("grid", BETA | {"duration": -1}, "it_duration = -1 is not allowed"),
        ("grid", BETA | {"every": 7}, "give every with duration"),
        ("grid", BETA | {"every": 1e-9, "duration": 1e-10}, "limit, 100,000 times"),
        ("grid", BETA | {"start": datetime.date(2020, 3, 1)}, "date.* needs a fit to dated data"),
        ("grid", BETA | {"when": "I > 5%"}, "compares one curve with a count"),
        ("grid", BETA | {"when": "I > R"}, "compares one curve with a count"),
        ("grid", BETA | {"when": "__import__('os') > 1"}, "it_when = .* is not allowed"),
        ("grid", BETA | {"until": "E < 5"}, "it_until = 'E < 5' is not allowed: .*'E'"),
        ("grid", BETA | {"groups": ["old"]}, "groups needs a declared model"),
        ("grid", BETA | {"factor": "nowhere.csv"}, "nowhere.csv"),
        ("grid", BETA | {"factor": {"values": [-20, -30]}}, "set scale = 0.01 and offset = 1"),
        ("grid", BETA | {"factor": {"values": [1] * 10_001}}, "the limit is 10,000"),
        ("grid", BETA | {"scale": 2}, "scale belongs to .* a series"),
        ("grid", {"immunise": 30}, "it_immunise = 30 is not allowed"),
        ("grid", {"immunise": 0.3, "duration": 9}, "give every"),
        ("grid", {"isolate": 0.3, "to": "Q"}, "always moves people from I to R"),
        ("branching", {"immunise": 0.3}, "cannot immunise. It has no S"),
        (sir("ode"), {"immunise": 0.3, "to": "V"}, "no compartment V"),
        (NAIVE, {"immunise": 0.3}, "would alter the model's C"),
        (sir("ode", outputs={"C": "I + recovery"}), {"isolate": 1}, "would alter the model's C"),
        (AGES, BETA | {"when": "I_by_group > 9"}, "Unknown name 'I_by_group'"),
        (AGES, BETA | {"factor": {"young": 1, "old": 2}}, "name the group in groups"),
    ],
)
def test_a_change_is_refused_by_name(model, change, message):
    with pytest.raises(EpisweepError, match=message):
        planned({"model": model, "changes": {"it": change}})


def test_two_values_may_follow_each_other_but_not_overlap():
    first = {"parameter": "beta", "value": 0.1, "start": 0.1, "duration": 0.2}
    keys = {"model": "sir-ode", "changes": {"a": first, "b": first | {"start": [0.3, 0.29]}}}
    with pytest.raises(EpisweepError, match=r"At b_start=0.29: a and b would both give beta"):
        planned(keys)
    assert planned(keys | {"scenarios": {"one": ["a"], "other": "b"}}).layout.shape == (2, 2, 1)


def test_slips_in_the_tables_are_named():
    for keys, message in [
        ({"changes": BETA}, r"as in \[changes.lockdown\]"),
        ({"changes": {"a": BETA}, "scenarios": {"x": ["b"]}}, "change in the scenario x 'b'"),
        ({"changes": {"a-b": BETA, "a_b": BETA}}, "named too much alike"),
        ({"changes": {"a": BETA}, "scenarios": ["a"]}, "scenarios must be a table"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            planned({"model": "grid"} | keys)
    with pytest.warns(EpisweepWarning, match="No scenario uses a"):
        planned({"model": "grid", "changes": {"a": BETA}, "scenarios": {"none": []}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": 300}, "starts at 300, so it does nothing"),
        (
            {"factor": {"values": [1, 0.5], "times": [500, 510]}},
            "starts at 500, so it does nothing",
        ),
        ({"start": 10.2, "duration": 0.5}, "covers no step"),
        ({"duration": 10, "every": 5}, "never ends"),
        ({"when": "I > 0.1"}, "waits for 0.1 people"),
        ({"when": "I > 50000"}, "there are only 40,000"),
        ({"factor": {"values": [100, 20]}, "parameter": "D"}, "In per cent. Set scale"),
    ],
)
def test_a_likely_slip_gets_a_note(change, message):
    with pytest.warns(EpisweepWarning, match=message):
        planned({"model": "ising-contact", "changes": {"a": BETA | {"parameter": "T"} | change}})


@pytest.mark.parametrize("N", [1000, [500, 1500]])
def test_a_condition_is_on_all_groups_together(N):
    model = AGES | {"parameters": AGES["parameters"] | {"N": N}}
    cubes = [
        episweep.simulate(model, changes={"a": BETA | {"when": when}}, seed=1)
        for when in ("I > 0.1 * N", "I > 200")
    ]
    assert cubes[0].equals(cubes[1])


def test_listed_points_override_a_change_and_a_dated_pandas_series_is_no_axis():
    factor = pd.Series([1, 0.2], pd.to_datetime(["2020-03-01", "2020-03-11"]))
    changes = {"a": BETA | {"start": 10, "factor": factor}}
    layout = planned({"model": "sir-ode", "changes": changes, "points": [{"a_start": 20}]}).layout
    assert layout.shape == (1, 1) and layout.identity.changes["changes"]["a"]["times"] == [0, 10]


def test_a_changes_numbers_are_parameters_like_any_other():
    change = BETA | {"when": "I > level * L", "level": [1, 2], "start": [3, 4]}
    keys = {"model": "grid", "changes": {"a-b": change}, "zip": ["a_b_level", "a_b_start"]}
    layout = plan_sweep(load_sweep(keys, ["a_b_duration=[5,6,7]", "changes.a-b.factor=0.1"])).layout
    assert layout.dims == ("point", "a_b_duration", "replica") and layout.shape == (2, 3, 1)
    assert layout.identity.parameters["a_b_factor"] == 0.1


def test_the_recorded_definition_runs_again():
    series = {"parameter": "beta", "factor": {"values": [1, 0.5], "times": [0, 4]}, "scale": [1, 2]}
    keys = {"model": "sir-ode", "changes": {"a": series}, "scenarios": {"x": [], "y": ["a"]}}
    plan = planned(keys)
    assert planned(plan.sweep.as_record(plan.layout.identity.seed)).layout == plan.layout


def test_a_plug_in_keeps_its_own_changes_and_is_told_how_to_opt_in():
    parameters = {"changes": episweep.Parameter(int, 1)}
    old = episweep.model(name="old", parameters=parameters, curves=["I"])(
        lambda p, _, t: p.changes + 0 * t
    )
    assert episweep.simulate(old, changes=3)["I"].max() == 3
    with pytest.raises(EpisweepError, match="opts in with `changeable`"):
        planned({"model": old, "changes": {"a": {"parameter": "changes", "value": 2}}})
    with pytest.raises(EpisweepError, match="need a function that yields"):
        episweep.model(parameters=parameters, changeable=["changes"])(old.function)


def test_models_says_what_can_change(cli):
    assert "during a run: beta, gamma, J. A change can also immunise or isolate" in " ".join(
        cli("models", "network").out.split()
    )
