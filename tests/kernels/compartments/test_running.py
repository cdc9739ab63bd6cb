"""A replica's bits, its pauses, its people, and what goes wrong while it runs."""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep import EpisweepError, simulate
from episweep.kernels.compartments import arithmetic
from episweep.kernels.compartments.run import Compartments
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import replica_streams
from episweep.kernels.toolkit import compiling
from tests.kernels.compartments.models import METHODS, in_groups, model_of, sir
from tests.twins import compartments as twin

pytestmark = pytest.mark.filterwarnings("ignore:dt = ")
STREAMS, TIMES = replica_streams(1, np.arange(70)), np.arange(31.0)


def seasonal(method):
    """With groups, time, every sampler, and functions that a maths library would round its way."""
    model = in_groups(method, N=[3000, 60], first=[1, 0])
    model["flows"]["infection"] += " * (1 + sin(t) / 2) * exp(-t / 99) * (I + 1)^0.1"
    model["flows"] |= {"death": "I -> : 0.01 * log(2 + I) * I", "birth": "-> S : 0.3"}
    return model


MODELS = {method: seasonal(method) for method in METHODS}
MODELS["exact, one group"] = sir(
    "exact", parameters={"N": 900, "beta": 0.4, "gamma": 0.2, "first": 1}
)


def digest():
    runs = [simulate(MODELS[m], replicas=1 if m == "ode" else 70, seed=1) for m in MODELS]
    content = b"".join(each[name].values.tobytes() for each in runs for name in each)
    return hashlib.sha256(content).hexdigest()[:16]


def test_the_bits_are_those_of_this_version():
    assert digest() == "40136b30ece9591a"


def test_a_tape_gives_the_bits_of_compiled_code(monkeypatch):
    every = "abs(sin(t))^1.5 + sqrt(t) * exp(-t) + log(1 + t) / 9 + min(t % 3, max(t - 5, 0))"
    every += " + (t == 2) + (1 if 2 <= t < 4 else 0)"
    model = {"initial": {"X": 0}, "flows": {"f": f"-> X : {every}", "g": "2 X -> : X / 9"}}
    models = [model | {"method": method, "t_max": 9} for method in ("binomial", "exact")]
    compiled = [simulate(each, replicas=40, seed=1) for each in models]
    monkeypatch.setattr(arithmetic, "MOST_COMPILED", 0)
    monkeypatch.setattr(arithmetic, "source_of", None)
    assert digest() == "40136b30ece9591a"
    for each, expected in zip(models, compiled, strict=True):
        xr.testing.assert_equal(simulate(each, replicas=40, seed=1), expected)


@pytest.mark.parametrize("method", ["binomial-linear", "exact", "ode"])
def test_a_model_at_the_limits_runs_and_is_right(method):
    """Five flows lead from each of 100 compartments to a partner, at 0.05 a day together."""
    flows = {f"f{k}": f"X{k % 100} -> Y{k % 100} : k{k} * X{k % 100}" for k in range(500)}
    model = {"method": method, "flows": flows, "parameters": {f"k{k}": 0.01 for k in range(500)}}
    model["initial"] = {f"{name}{k}": 400 * (name == "X") for k in range(100) for name in "XY"}
    model["outputs"] = {f"both{k}": f"X{k // 2} + Y{k // 2}" for k in range(200)}
    last = simulate(model, t_max=1, seed=1).isel(time=-1, replica=0)
    assert sum(last[f"Y{k}"].item() for k in range(100)) == pytest.approx(1975, abs=200)  # 4 errors
    assert last["both199"] == pytest.approx(400)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("share", ["mix(I / N)", "mix(1 / (S + I + R) * I)"])
def test_a_group_of_no_people_changes_nothing(method, share):
    def cases(contacts):
        model = in_groups(method, contacts, N=[600, 0], first=[10, 0])
        model["flows"]["infection"] = f"S -> I : beta * S * {share}"
        return simulate(model, t_max=20, seed=1)["C"]

    xr.testing.assert_equal(met := cases([[4, 3], [3, 1]]), cases([[4, 0], [0, 0]]))
    assert met[0, -1] > 50


@pytest.mark.parametrize("method", METHODS)
def test_a_division_by_zero_names_its_group_and_its_cure(method):
    model = in_groups(method, N=[600, 0], first=[10, 0])
    model["flows"]["birth"] = "-> S : S / N"
    with pytest.raises(EpisweepError, match=r"flow birth .* group old .* division by 0"):
        simulate(model, seed=1)


@pytest.mark.parametrize("rate", ["1e14", "1e14 + t"])
def test_endless_events_are_refused_early(rate):
    flood = {"method": "exact", "initial": {"X": 0}, "flows": {"f": f"-> X : {rate}"}}
    with pytest.raises(EpisweepError, match=r"pace at t = 8\.\d+e-08, .* the limit"):
        simulate(flood, seed=1)


def test_a_burst_of_events_is_not_taken_for_endless():
    burst = {"method": "exact", "initial": {"X": 9e6}, "flows": {"f": "X -> : 1e9 * X"}}
    assert simulate(burst, seed=1)["f"][0, -1] == 9e6


@pytest.mark.system
def test_a_generic_processor_gives_the_same_bits(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", f"from {__name__} import digest; print(digest())"]
    assert subprocess.check_output(command, env=os.environ | generic, text=True).strip() == digest()


@pytest.mark.parametrize("method", [name for name in MODELS if name != "ode"])
def test_a_replica_is_the_same_alone_in_any_batch_and_whatever_is_recorded(method):
    model = model_of(MODELS[method])
    whole = run_replicas(model, p := model.bind({}), STREAMS, TIMES)
    assert 0 < (whole["final_size"] < 0.05).sum() < 70
    for rows in ([0], [69], np.arange(70)[::-1], np.arange(3, 60, 2)):
        part = run_replicas(model, p, STREAMS[rows], TIMES[::10])
        for name, values in part.items():
            assert np.array_equal(
                values, whole[name][rows][:, ::10] if values.ndim > 1 else whole[name][rows]
            )


@pytest.mark.parametrize("method", MODELS)
def test_a_run_can_be_paused_changed_and_continued(method):
    model = model_of(MODELS[method])
    whole = run_replicas(model, p := model.bind({}), STREAMS, TIMES)
    run, branch = (Compartments(model.declaration, p, STREAMS) for _ in range(2))
    step = getattr(p, "dt", 1)
    for each in (branch, run):
        each.advance(round(3.3 / step) if model.step else 3.3)
        each.advance(round(12 / step))
    before = run.total("infection")
    branch.change(p._replace(beta=0.0), slice(None))
    for each in (branch, run):
        each.advance(round(30 / step))
    np.testing.assert_allclose(run.total("C"), whole["C"][:, -1], rtol=1e-6 * (method == "ode"))
    assert np.array_equal(branch.total("infection"), before) and (run.total("C") > before + 9).any()


def test_compiled_code_follows_the_content_and_not_the_values():
    simulate(sir("binomial"))
    count = len(compiling._generated)
    simulate(sir("binomial", name="other", dt=0.1), beta=[0.3, 0.4])
    assert len(compiling._generated) == count
    faster = sir("binomial")
    faster["flows"]["recovery"] += " * 9"
    assert simulate(faster, replicas=9, seed=1)["final_size"].max() < 0.1
    assert model_of(faster).version != model_of(sir("binomial")).version


def test_two_flows_between_the_same_compartments_both_count():
    flows = {"a": "X -> Y : 0.1 * X", "b": "X -> Y : 0.3 * X"}
    for method in METHODS:
        model = {"method": method, "dt": 0.1, "initial": {"X": 10**5, "Y": 0}, "flows": flows}
        last = simulate(model, t_max=2, seed=1).isel(time=-1, replica=0)
        moved = 10**5 * (1 - np.exp(-0.8)) * np.array([1, 0.25, 0.75])
        np.testing.assert_allclose([last["Y"], last["a"], last["b"]], moved, rtol=0.03)


_SIDE = st.dictionaries(st.sampled_from("ABC"), st.integers(1, 3), max_size=2)


@settings(max_examples=8)
@given(
    st.lists(st.tuples(_SIDE, _SIDE, st.sampled_from("ABC1")), min_size=1, max_size=5),
    st.lists(st.integers(0, 60), min_size=3, max_size=3),
    st.floats(0.01, 50),
)
def test_no_count_is_ever_negative_and_nobody_is_lost(flows, counts, speed):
    def side(terms):
        return " + ".join(f"{count} {name}" for name, count in terms.items())

    flows = {f"f{k}": each for k, each in enumerate(flows) if each[0] or each[1]} or {
        "f": ({"A": 1}, {}, "A")
    }
    texts = {
        name: f"{side(a)} -> {side(b)} : k * min({x}, 99)" for name, (a, b, x) in flows.items()
    }
    model = {"initial": dict(zip("ABC", counts, strict=True)), "parameters": {"k": speed}}
    for method in METHODS[:2]:
        runs = simulate(model | {"method": method, "flows": texts}, t_max=3, replicas=40, seed=1)
        for name, first in zip("ABC", counts, strict=True):
            moved = sum(
                (b.get(name, 0) - a.get(name, 0)) * runs[f] for f, (a, b, _) in flows.items()
            )
            xr.testing.assert_equal(runs[name], first + moved)
            assert (runs[name] >= 0).all() and (runs[name] % 1 == 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_negative_rate_names_its_flow_and_an_empty_source_stops_a_flow(method):
    flows = {"steady": "X -> : 4", "fading": "-> Y : limit - t"}
    model = {
        "method": method,
        "parameters": {"limit": 99},
        "initial": {"X": 9, "Y": 0},
        "flows": flows,
    }
    last = simulate(model, t_max=30, seed=1).isel(time=-1, replica=0)
    assert (last["X"], last["steady"]) == pytest.approx((0, 9), abs=1e-5)
    with pytest.raises(EpisweepError, match=r"flow fading is negative .* at t = [5-9]"):
        simulate(model, limit=5, t_max=30, seed=1)


def test_a_rate_that_turns_negative_with_the_counts_is_found_too():
    with pytest.raises(EpisweepError, match="flow f is negative"):
        simulate({"method": "exact", "initial": {"X": 0}, "flows": {"f": "-> X : 2.5 - X"}}, seed=1)


def test_it_says_when_a_step_is_too_coarse_or_the_tolerance_out_of_reach():
    with pytest.warns(UserWarning, match="dt = 0.5 .*too coarse for the flow infection"):
        simulate(twin.DECLARATION, beta=0.02, seed=1)
    explosive = {"method": "ode", "initial": {"X": 1}, "flows": {"f": "-> X : X^2"}}
    with pytest.raises(EpisweepError, match=r"cannot be solved to 1e-09 beyond t = (1|0\.9999)"):
        simulate(explosive, t_max=2)
    with pytest.raises(EpisweepError, match="flow f has over 10"):
        simulate(explosive | {"method": "binomial"}, t_max=50, seed=1)


@pytest.mark.parametrize("method", METHODS)
def test_only_the_net_change_of_a_flow_needs_people(method):
    flows = {"infection": "S + I -> 2 I : S", "vaccination": "V -> : 500", "birth": "-> V : 50"}
    model = {"method": method, "dt": 0.1, "initial": {"S": 99, "I": 0, "V": 0}, "flows": flows}
    last = simulate(model, t_max=30, seed=1).isel(time=-1, replica=0)
    assert last["I"] == pytest.approx(99) and last["vaccination"] == pytest.approx(1500, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "pulse", "length"),
    [
        ({"dt": 0.1}, "t % 1 < 0.3", 12),
        ({"dt": 0.3}, "t < 0.9", 0.9),
        ({"method": "ode", "t_max": 3650}, "30 <= t < 31", 1),
    ],
)
def test_a_pulse_lasts_as_long_as_it_says(keys, pulse, length):
    model = keys | {"initial": {"X": 0}, "flows": {"f": f"-> X : 1e6 if {pulse} else 0"}}
    assert simulate(model, t_max=40, seed=1)["X"][0, -1] == pytest.approx(1e6 * length, rel=0.005)
