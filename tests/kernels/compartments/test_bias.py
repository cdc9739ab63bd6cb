"""The warning that a step has moved a stay or an amount: when, by how much, once, and its cure."""

import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

import episweep
from episweep.sweeps.definitions.files import presets
from tests.kernels.compartments.models import in_groups, sir

LINEAR = "binomial-linear"


def notes_of(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **keywords)
    return [str(each.message) for each in caught if str(each.message).startswith("dt = ")]


def simulated(model, **keywords):
    return notes_of(episweep.simulate, model, **{"replicas": 8, "seed": 1} | keywords)


def ward(*rates, method="binomial", **keys):
    """People who leave X by these flows, at a step of 1."""
    flows = {f"f{k}": f"X -> Y : {rate}" for k, rate in enumerate(rates)}
    model = {"method": method, "t_max": 20, "parameters": {"h": 0.02}, "flows": flows}
    return model | {"initial": {"X": 20_000, "Y": 0}} | keys


def test_the_stated_stay_is_the_one_that_people_have():
    model = ward("h * X", t_max=80)
    [note] = simulated(model, h=0.3)
    assert "the mean stay in X by up to 15.7% (from 3.33 to 3.86)" in note
    for method, stay in (("binomial", 3.86), (LINEAR, 3.333)):
        with warnings.catch_warnings(action="ignore"):
            runs = episweep.simulate(model | {"method": method}, h=0.3, replicas=20, seed=1)
        assert runs["X"].sum().item() / 400_000 == pytest.approx(stay, abs=0.025)  # 5 errors


def test_the_stated_shortfall_is_the_one_that_an_amount_has():
    [note] = simulated(model := ward("800"), replicas=50)
    said = float(re.search(r"flow f0 up to ([\d.]+)% short", note)[1]) / 100
    with warnings.catch_warnings(action="ignore"):
        given = episweep.simulate(model, replicas=200, seed=2)["Y"][:, -1].mean().item()
    assert said == pytest.approx(1 - given / 16_000, abs=0.003)


SPIKE = {"parameter": "h", "factor": {"values": [1, 10, 1], "times": [0, 17, 18]}}
BRAKE = {"parameter": "h", "value": 0.2, "when": "Y > 3000"}
STAGES = {"a": "X -> Z : h * X", "b": "Z -> Y : Z / 5"}
AGES = {"groups": ["many", "few"], "initial": {"X": [20_000, 30], "Y": 0}}
STOCK = {"initial": {"X": 10**6, "V": 5000, "Y": 0}, "flows": {"jab": "X + V -> Y : 240"}}
BIASED = {
    "just over 3%": (ward("h * X"), {"h": 0.061}, r"in X by up to 3\.1%"),
    "one swept value": (ward("h * X"), {"h": [0.01, 0.2, 0.1]}, r"10\.3%"),
    "a swept step": (ward("0.2 * X"), {"dt": [0.1, 1, 0.5]}, r"dt = 1 .* 10\.3%"),
    "one day of a series": (ward("h * X"), {"changes": {"spike": SPIKE}}, r"10\.3%"),
    "a triggered change": (ward("h * X"), {"changes": {"brake": BRAKE}}, r"10\.3%"),
    "a late switch": (ward("X * (0.2 if Y > 5000 else h)"), {}, r"10\.3%"),
    "a small group": (ward("h * X", **AGES), {"h": {"few": 0.2}}, r"10\.3%"),
    "exits that add up": (ward("h * X", "X / 25", "0.04 * X"), {}, r"in X by up to 5\.1%"),
    "a later stage": (ward(flows=STAGES, initial={"X": 99, "Z": 0, "Y": 0}), {}, "in Z by"),
    "an exit beside an amount": (ward("3", "0.1 * X"), {}, r"in X by up to 5\.1%"),
    "a saturating exit": (ward("0.3 * X / (1 + X / 1e5)"), {}, r"f0 up to 1\d\.\d% short"),
    "a capped amount": (ward("min(900, X)"), {}, "f0 up to"),
    "a late campaign": (ward("4000 if 15 <= t < 17 else 0"), {}, r"f0 up to 10\.\d%"),
    "one swept amount": (ward("h"), {"h": [*range(1, 40), 900]}, "f0 up to"),
    "a stock of doses": (ward(**STOCK), {}, "jab up to"),
    "a stay within a step": (ward("2 * X"), {}, r"from 0\.5 to 1\.16"),
    "the same, linear": (ward("2 * X", method=LINEAR), {}, r"100\.0% \(from 0\.5 to 1\)"),
    "a fast outbreak": (sir(LINEAR, dt=1), {"beta": 2}, "too coarse for the flow infection"),
}


@pytest.mark.parametrize(("model", "keys", "expected"), BIASED.values(), ids=BIASED)
def test_a_bias_is_told_once_and_each_cure_works(model, keys, expected):
    [note] = simulated(model, **keys)
    assert re.search(expected, note)
    for cure in note.rpartition("results. ")[2].split(", or "):
        method, dt = re.search(r'"(.*)"', cure), re.search(r"dt (?:to|=) (\d+\.?\d*)", cure)
        cured = model | ({"method": method[1]} if method else {})
        if cured["method"] != "exact":
            assert not simulated(cured, **keys | ({"dt": float(dt[1])} if dt else {}))


SOUND = {
    "just under 3%": (ward("h * X"), {"h": 0.059}),
    "an amount from many": (ward("100"), {}),
    "the last few people": (ward("0.1", initial={"X": 2, "Y": 0}), {}),
    "an empty compartment": (ward("X", initial={"X": 0, "Y": 0}), {}),
    "births": (ward(flows={"birth": "-> X : 5000"}), {}),
    "a change that never comes": (ward("h * X / 9"), {"changes": {"brake": BRAKE}}),
    "a large R0": (sir("binomial"), {"beta": 1}),
    "groups": (in_groups("binomial"), {}),
    "a linear stay of one step": (ward("X", method=LINEAR), {}),
    "a linear amount that runs out": (ward("3000", "h * X", method=LINEAR), {}),
    "exact": (sir("exact", dt=1), {}),
    "chain-binomial": ("chain-binomial", {"gamma": 0.5}),
}


@pytest.mark.parametrize(("model", "keys"), SOUND.values(), ids=SOUND)
def test_a_sound_step_passes_in_silence(model, keys):
    assert not simulated(model, **keys)


@pytest.mark.filterwarnings("error")
def test_no_well_mixed_preset_warns():
    for path in presets().values():
        keys = tomllib.loads(path.read_text("utf-8"))
        if isinstance(keys["model"], dict) and "space" not in keys["model"]:
            others = {key: keys[key] for key in keys.keys() & {"changes", "scenarios"}}
            episweep.simulate(keys["model"], replicas=4, seed=1, **others, **keys["parameters"])


@pytest.mark.system
def test_a_sweep_on_actors_tells_its_worst_point_once(cli, shared_ray):
    Path("ward.toml").write_text(
        "replicas = 300\nseed = 1\nparameters.h = { start = 0.1, stop = 0.5, num = 9 }\n[model]\n"
        'parameters.h = 1\ninitial.X = 50\nflows.out = "X -> : h * X"\n'
    )
    for more in (["--dry-run"], [], ["--set", "t_max=120", "--set", "replicas=400"]):
        said = " ".join(cli("run", "ward.toml", "--no-tracking", *more).err.split())
        assert said.count("Note: dt = 1 lengthens") == 1 and "27.1%" in said


@pytest.mark.system
@pytest.mark.parametrize(("rate", "count"), [(0.03, 0), (0.2, 1)])
def test_a_fit_tells_of_its_best_values_and_not_of_its_trials(rate, count, tmp_path, shared_ray):
    left = (20_000 * np.exp(-rate * np.arange(12))).round().tolist()
    model = ward("h * X", outputs={"I": "X"})
    keys = {"model": model, "data": {"values": left, "match": "I"}, "seed": 1}
    keys |= {"parameters": {"h": {"low": 0.01, "high": 0.9, "log": True}}, "trials": 30}
    assert len(notes_of(episweep.fit, keys, out=tmp_path, tracking=False)) == count


@pytest.mark.parametrize(("method", "count"), [("binomial", 1), (LINEAR, 0)])
def test_a_likelihood_tells_its_worst_point_once_and_again_when_it_is_read(method, count, tmp_path):
    left = {"values": [20_000, 16_000, 12_800], "match": "X", "noise": "normal", "sd": 200}
    keys = {"model": ward("h * X", method=method), "observe": {"left": left}, "seed": 1}
    keys["parameters"] = {"h": [0.19, 0.2]}
    for _ in range(2):
        notes = notes_of(episweep.likelihood, keys, particles=99, out=tmp_path, tracking=False)
        assert len(notes) == count and all("10.3%" in note for note in notes)
