"""What holds for every model, whatever its law: pairing, counts, conditions and frames."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from tests.kernels.compartments.models import sir

pytestmark = pytest.mark.filterwarnings("ignore:.*(biases|does nothing)")

DISCS = {"N": 40, "L": 1.0, "dt": 1.0, "v": 0.03, "tau": 12, "reorientation": 3, "initial": 3}
MODELS = {
    "ising-contact": ({"L": 12, "record": [*"SIRC", "radius"]}, "T"),
    "ising-airborne": ({"L": 12, "T": 0.2}, "T"),
    "grid": ({"L": 12, "initial": 1, "beta": 0.5, "record": [*"SIRC", "radius"]}, "gamma"),
    "network": ({"N": 150, "beta": 0.1}, "beta"),
    "network, SIS": ({"N": 150, "beta": 0.1, "immunity": False, "J": 1, "q": 0.3}, "J"),
    "brownian": (DISCS, "tau"),
    "dots": ({"N": 80, "L": 25, "duration": 8}, "duration"),
    "chain-binomial": ({"N": 200}, "contacts"),
    "sir-ode": ({"N": 200}, "beta"),
    "binomial": ({}, "beta"),
    "exact": ({}, "beta"),
}
SPATIAL = list(MODELS)[:7]


def simulate(label, changes, replicas=6, seed=2, **keys):
    model = sir(label, dt=1) if label in ("binomial", "exact") else label.partition(",")[0]
    keys = {
        "replicas": 1 if label == "sir-ode" else replicas,
        "t_max": 30,
        "record_every": 1,
    } | keys
    return episweep.simulate(model, seed=seed, changes=changes, **keys, **MODELS[label][0])


def everything(label, start=3, level=12):
    parameter = MODELS[label][1]
    return {
        "lockdown": {"parameter": parameter, "factor": 0.5, "start": start, "duration": 6},
        "brake": {"parameter": parameter, "factor": 0.7, "when": f"I > {level}", "until": "I < 8"},
        "jab": {"immunise": 0.1, "start": start + 1, "every": 9},
        "test": {"isolate": 0.3, "when": f"C >= {level}", "every": 2, "duration": 5},
    }


@pytest.mark.parametrize("label", MODELS)
def test_scenarios_are_identical_until_they_differ(label):
    parameter, changes = MODELS[label][1], everything(label, start=8)
    changes["nothing"] = {"parameter": parameter, "factor": 1, "when": "I > 5", "until": "I < 5"}
    changes["nobody"] = {"immunise": 0, "start": 2, "every": 3}
    scenarios = {"none": [], "idle": ["nothing", "nobody"], "both": ["lockdown", "jab"]}
    scenarios |= {name: [name] for name in ("lockdown", "brake", "test")}
    cube, plain = simulate(label, changes, scenarios=scenarios), simulate(label, None)
    for name in ("none", "idle"):
        xr.testing.assert_equal(cube.sel(scenario=name, drop=True), plain)
    curves = cube[["S", "I", "R", "C"]].to_dataarray().transpose("scenario", "replica", ...)

    def first_difference(a, b):
        differs = (curves.sel(scenario=a) != curves.sel(scenario=b)).any("variable")
        assert differs.any()
        return np.where(differs.any("time"), differs.argmax("time"), 99)

    assert first_difference("none", "lockdown").min() >= 9
    assert first_difference("lockdown", "both").min() == 10
    for name, holds in {"brake": plain["I"] > 12, "test": plain["C"] >= 12}.items():
        assert (first_difference("none", name) > holds.argmax("time")).all()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(list(MODELS)), st.integers(0, 20), st.integers(1, 40), st.integers(0, 99))
def test_people_are_kept_and_a_replica_is_the_same_alone(label, start, level, seed):
    changes = everything(label, start, level)
    cube = simulate(label, changes, 35, seed)
    S, I, R, C = (cube[name].values for name in "SIRC")
    everyone = S + I + R + cube.get("dead", xr.DataArray(0)).values
    np.testing.assert_allclose(everyone, everyone[0, 0], rtol=1e-12)
    assert min(S.min(), I.min(), np.diff(R).min(), np.diff(C).min()) >= 0
    sparse = simulate(label, dict(reversed(changes.items())), 2, seed, record_every=7)
    xr.testing.assert_equal(sparse, cube.sel(time=sparse["time"], replica=sparse["replica"]))


@pytest.mark.parametrize("label", MODELS)
def test_immunising_adds_nobody_to_the_cases(label):
    cube = simulate(label, {"all": {"immunise": 1, "start": 4}})
    if "SIS" not in label:
        assert (cube["S"].sel(time=slice(5, None)) == 0).all()
        assert (cube["C"].sel(time=30) == cube["C"].sel(time=4)).all()
    assert (cube["R"].sel(time=5) >= cube["S"].sel(time=4)).all() and cube["S"].sel(time=4).all()


@pytest.mark.parametrize("label", MODELS)
@pytest.mark.parametrize("review", [None, 4])
def test_a_condition_equals_the_times_at_which_it_is_met(label, review):
    change = {"parameter": MODELS[label][1], "factor": 0.3}
    rule = {"when": "I > 10", "until": "R >= 25", "duration": 7, "start": 2}
    cube = simulate(label, {"brake": change | rule | ({"review": review} if review else {})})
    assert (cube["I"].max("time") > 10).any()
    for replica in range(min(cube.sizes["replica"], 3)):
        one, spans, since = cube.isel(replica=replica), [], None
        for time in range(2, 31):
            is_looking, stops = (time - 2) % (review or 1) == 0, one["R"][time] >= 25
            if since is not None and (time in (since + 7, 30) or (is_looking and stops)):
                spans, since = [*spans, {"start": since, "duration": time - since}], None
            if since is None and is_looking and one["I"][time] > 10 and not stops:
                since = time
        timed = simulate(label, {f"span{k}": change | span for k, span in enumerate(spans)})
        xr.testing.assert_equal(timed.isel(replica=replica), one)


@pytest.mark.parametrize("label", SPATIAL)
def test_frames_follow_the_changes(label):
    cube = simulate(label, everything(label))
    one = cube.isel(replica=int(cube["final_size"].argmax("replica")))
    frames = episweep.replay(one)  # which refuses counts that are not the cube's
    states = frames["state"].values.reshape(31, -1)
    for code, name in enumerate("SIR"):
        np.testing.assert_array_equal((states == code).sum(axis=1), one[name])
    assert '["lockdown", 3' in frames.attrs["spans"] and '["test", ' in frames.attrs["spans"]
    assert ["lockdown" in each for each in frames["changes"].values[[3, 4, 9, 10]]] == [0, 1, 1, 0]
    if label in ("ising-contact", "grid"):
        origin = np.argwhere(frames["state"].values[0] == 1)[0].reshape(2, 1, 1)
        squares = ((np.indices((12, 12)) - origin) ** 2).sum(axis=0).ravel()
        expected = [np.sqrt(squares[row == 1].mean()) if 1 in row else 0 for row in states]
        np.testing.assert_allclose(one["radius"], expected)


def rates(changes, **keys):
    """Of a model that only counts time, in each step."""
    model = {"method": "ode", "parameters": {"k": 1}, "initial": {"X": 0}}
    model |= {"flows": {"tick": "-> X : k"}}
    cube = episweep.simulate(model | keys, t_max=8, changes=changes).isel(replica=0)
    return np.diff(cube.get("X_by_group", cube["X"]), axis=0).round(6).T.tolist()


def test_factors_multiply_a_value_and_repeat():
    a = {"parameter": "k", "factor": 2, "start": 1, "duration": 1, "every": 3}
    b = {"parameter": "k", "factor": 5, "start": 4}
    c = {"parameter": "k", "value": 3, "start": 6}
    d = {"parameter": "k", "value": 7, "start": -2, "duration": 2.5}
    assert rates({"a": a, "b": b, "c": c, "d": d}) == [4, 2, 1, 1, 10, 5, 15, 30]


def test_a_parameter_follows_a_series(tmp_path):
    file = tmp_path / "mobility.csv"
    file.write_text("date;change\n01.03.2020;-50\n02.03.2020;-12,5\n14.03.2020;9\n04.03.2020;100\n")
    change = {"parameter": "k", "factor": str(file), "scale": 0.01, "offset": 1}
    assert rates({"m": change}) == [0.5, 0.875, 0.875, 2, 2, 2, 2, 2]
    assert rates({"m": change | {"origin": 2, "duration": 6}}) == [1, 1, 0.5, 0.875, 0.875, 2, 1, 1]
    listed = {"parameter": "k", "value": {"values": [4, 6], "times": [2, 5]}}
    assert rates({"m": listed}) == [1, 1, 4, 4, 4, 6, 6, 6]
    assert rates({"m": listed | {"when": "X > 2.5"}}) == [1, 1, 1, 4, 4, 6, 6, 6]


@pytest.mark.parametrize("k", [1, [1, 1]], ids=["shared", "by group"])
def test_changes_aim_at_groups(k):
    change = {"parameter": "k", "start": 6}
    changes = {"a": change | {"value": 3, "groups": "old"}, "all": change | {"factor": 2}}
    changes["b"] = change | {"value": 5, "groups": ["young"], "start": 7}
    found = rates(changes, groups=["young", "old"], parameters={"k": k})
    assert [each[5:] for each in found] == [[1, 2, 10], [1, 6, 6]]


def test_a_declared_model_names_its_compartments():
    model = {"groups": ["young", "old"], "initial": {"X": 100, "Y": 10, "V": 0}}
    model["flows"] = {"never": "X -> Y : 0"}
    change = {"immunise": 1, "from": ["X", "Y"], "to": "V", "groups": "old", "start": 1}
    cube = episweep.simulate(model, t_max=2, seed=1, changes={"jab": change})
    assert cube["V_by_group"].values[0].tolist() == [[0, 0], [0, 0], [0, 110]]


def test_a_change_waits_for_the_next_whole_step():
    def cases(start):
        change = {"parameter": "contacts", "value": 0, "start": start}
        keys = {"N": 10**6, "initial": 1000, "dt": 0.3, "record_every": 0.3, "t_max": 3, "seed": 1}
        return episweep.simulate("chain-binomial", changes={"halt": change}, **keys)["C"].values[0]

    assert [np.count_nonzero(np.diff(cases(t))) for t in (0, 0.61, 0.9, 0.91)] == [0, 3, 3, 4]


@episweep.model(
    parameters={"gamma": episweep.Parameter(float, 0.1, low=0, high=1)},
    curves=["I"],
    summaries=["steps"],
    changeable=["gamma", "isolate"],
    frames=True,
    t_max=12,
)
def decay(p, rng, times):
    ill = np.ones((8, 8), bool)
    for step in range(len(times)):
        p = yield {"I": ill.sum(), "steps": step, "state": 2 - ill}
        if not ill.any():
            return
        ill &= (rng.random(ill.shape) >= p.gamma) & (rng.random(ill.shape) >= p.isolate)


def test_a_plug_in_that_yields_obeys_changes_and_shows_frames():
    changes = {"halt": {"parameter": "gamma", "value": 0, "when": "I < 45", "duration": 99}}
    changes["all"] = {"isolate": 1, "start": 9}
    scenarios = {"none": [], "both": ["halt", "all"]}
    cube = episweep.simulate(decay, replicas=3, seed=1, changes=changes, scenarios=scenarios)
    none, both = (cube.sel(scenario=name, drop=True) for name in scenarios)
    xr.testing.assert_equal(none, episweep.simulate(decay, replicas=3, seed=1))
    for free, held in zip(none["I"].values, both["I"].values, strict=True):
        assert held.tolist() == [*np.maximum(free, free[free < 45][0])[:10], 0, 0, 0]
    assert both["steps"].values.tolist() == [10] * 3
    frames = episweep.replay(cube.isel(scenario=1, replica=2), model=decay)
    assert ((frames["state"] == 1).sum(["x", "y"]) == both["I"][2]).all()


def clock(method):
    """X counts the time without a change that stops k, while I falls from 100 by one a day."""
    flows = {"tick": "-> X : k", "loss": "I -> : fall"}
    model = {"method": method, "parameters": {"k": 1, "fall": 1}, "flows": flows, "t_max": 30}
    return model | {"initial": {"I": 100, "X": 0}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("duration", "held"), [(0.3, 10.2), (2.25, 11.25), (4, 12)])
def test_a_change_is_renewed_as_it_ends_while_its_condition_holds(duration, held):
    stop = {"parameter": "k", "value": 0, "when": "I > 89.9", "duration": duration}
    free = episweep.simulate(clock("ode"), changes={"stop": stop})["X"][0]
    assert free.sel(time=10) == 0 and free[-1] == pytest.approx(30 - held)
    keys = {"changes": {"stop": stop}, "k": 99, "fall": 0, "replicas": 5}
    assert not episweep.simulate(clock("exact"), seed=1, **keys)["X"].any()


def test_a_renewal_leaves_the_other_replicas_alone():
    stop = {"parameter": "beta", "factor": 0.2, "when": "I > 20", "duration": 1.7}
    many, one = (simulate("exact", {"stop": stop}, replicas=count) for count in (20, 1))
    xr.testing.assert_equal(many.isel(replica=[0]), one)


@pytest.mark.parametrize("method", ["ode", "binomial-linear"])
def test_a_lapse_between_chosen_reviews_is_pointed_out(method, recwarn):
    stop = {"parameter": "k", "value": 0, "when": "I > 5", "review": 7}
    episweep.simulate(clock(method), changes={"stop": stop | {"duration": 14}})
    assert not recwarn
    with pytest.warns(episweep.EpisweepWarning, match="stop ends between two .* lapses for 4 "):
        episweep.simulate(clock(method), changes={"stop": stop | {"duration": 10}})


@pytest.mark.parametrize(
    ("factors", "more", "fault"),
    [
        ([1.1] * 4 + [0.5] * 4, {}, None),
        ([1.2] * 4 + [0.5] * 4, {}, "With a0 and a1 and a2 and a3 and mobility, k = 1.03"),
        ([1.1] * 7, {"b": {"value": 0.01}}, None),
        ([1.1] * 4, {"b": {"value": 0.2}, "c": {"factor": 0.1}}, "a3 and b and mobility"),
        ([0.9] * 6, {"b": {"value": 0.1}, "c": {"value": 0.15}}, "b and c would both"),
    ],
)
def test_a_series_beside_conditions_is_checked_in_proportion_to_its_rows(factors, more, fault):
    """k may be at most 1. It is 0.1, and one row of the series multiplies it by 5."""
    values = [5 if day == 333 else 1 + day / 1000 for day in range(500)]
    tiers = {f"a{k}": {"factor": factor} for k, factor in enumerate(factors)} | more
    changes = {name: tier | {"parameter": "k", "when": "I > 5"} for name, tier in tiers.items()}
    changes["mobility"] = {"parameter": "k", "factor": {"values": values, "times": [*range(500)]}}
    model = clock("ode") | {
        "t_max": 500,
        "parameters": {"k": {"default": 0.1, "high": 1}, "fall": 1},
    }
    sweep = load_sweep({"model": model, "changes": changes})
    if fault:
        with pytest.raises(episweep.EpisweepError, match=fault):
            plan_sweep(sweep)
        return
    timeline = sweep.model.timeline(
        sweep.model.bind(plan_sweep(sweep).layout.identity.parameters), 500
    )
    assert 500 < len(list(timeline.every_setting())) <= 4 * 500
