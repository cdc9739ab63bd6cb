"""Many points in one call have the bits that each has alone."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError, Parameter
from episweep.kernels.interface.points import Points
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import point_key, replica_streams, streams_of
from tests.sweeps.small import planned

KINDS = {
    "x": Parameter(float, 1),
    "N": Parameter(int, 3),
    "é": Parameter(str, "a, b"),
    "flag": Parameter(bool, False),
}
MODEL = episweep.Model(function=print, name='odd "name"', parameters=KINDS)
VALUES = st.fixed_dictionaries(
    {
        "x": st.just(1.0) | st.floats(allow_nan=False),
        "N": st.just(3) | st.integers(-(2**53), 2**53),
        "é": st.just("a, b") | st.text(max_size=4),
        "flag": st.booleans(),
    }
)


@settings(max_examples=30)
@given(st.lists(VALUES, min_size=1, max_size=5), st.integers(0, 2**63), st.booleans(), st.data())
def test_streams_are_those_of_one_point_at_a_time(values, seed, paired, data):
    points = Points.of(values * 32)
    replicas = np.array(data.draw(st.lists(st.integers(0, 10**8), min_size=5, max_size=5)))
    point = np.arange(5) % len(values)
    for row, stream in enumerate(streams_of(MODEL, points, point, replicas, seed, paired)):
        key = point_key(MODEL, values[point[row]], seed, paired)
        assert np.array_equal(stream, replica_streams(key, replicas[row : row + 1])[0])


SIR = {
    "parameters": {"N": 300, "beta": 0.4, "gamma": 0.1},
    "population": "N",
    "initial": {"S": "N - 3", "I": 3},
    "flows": {"infection": "S -> I : beta * S * I / N", "recovery": "I -> : gamma * I"},
}
AGES = SIR | {"groups": ["young", "old"], "parameters": SIR["parameters"] | {"beta": [0.5, 0.3]}}
RATES = {"N": [200, 300], "gamma": [0, 0.05, 0.2], "beta": np.linspace(0, 0.9, 13)}
SWEEPS = {
    "chain-binomial": (
        "chain-binomial",
        {"dt": [0.5, 1], "N": [5, 900, 10**15], "initial": [0, 4], "transmission": [0, 0.02, 1]},
    ),
    "branching": ("branching", {"pool": [0, 9], "R0": np.linspace(0, 2, 11), "initial": [0, 1, 7]}),
    "binomial": (SIR, RATES),
    "exact": (SIR | {"method": "exact"}, RATES),
    "ode": (SIR | {"method": "ode"}, RATES),
    "groups": (AGES, {"gamma": [0.05, 0.2], "beta_old": np.linspace(0, 0.9, 19)}),
}


@pytest.mark.filterwarnings("ignore:.*(deterministic|biases)")
@pytest.mark.parametrize(("model", "parameters"), SWEEPS.values(), ids=SWEEPS)
def test_a_kernel_gives_each_point_what_it_gives_it_alone(model, parameters, monkeypatch):
    keys = {"model": model, "replicas": 2, "t_max": 12, "seed": 5, "parameters": parameters}
    plan, calls = planned(keys), []
    cells = np.unravel_index(np.arange(np.prod(plan.layout.shape)), plan.layout.shape)
    batch, bound = plan.batch(plan.layout, cells), Points.bound
    monkeypatch.setattr(Points, "bound", lambda *given: calls.append(1) or bound(*given))
    together = [plan.compute(batch, seconds).outputs for seconds in (np.inf, 1e6)]
    assert 0 < len(calls) <= 4
    for row, (place, replica) in enumerate(zip(batch.point, batch.replica, strict=True)):
        values = batch.points[place]
        stream = replica_streams(point_key(plan.model, values, 5), np.array([replica]))
        alone = run_replicas(plan.model, plan.model.bind(values), stream, batch.times)
        for outputs in together:
            assert all(np.array_equal(outputs[name][row], alone[name][0]) for name in alone)


def test_a_bad_point_among_many_is_still_named():
    with pytest.raises(EpisweepError, match=r"At N=4, initial=5: initial = 5 is more than"):
        episweep.simulate("chain-binomial", N=[9, 4], initial=[1, 5])


def test_a_failing_point_among_many_costs_no_other():
    model = SIR | {"flows": SIR["flows"] | {"recovery": "I -> : (gamma - 0.1) * I"}}
    plan = planned({"model": model, "t_max": 5, "parameters": {"gamma": [0.2, 0.05, 0.3]}})
    batch = plan.batch(plan.layout, (np.arange(3), np.zeros(3, int)))
    assert plan.compute(batch).failed.tolist() == [False, True, False]
