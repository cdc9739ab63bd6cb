"""The Ising-SIR kernels have the paper's law. Tolerances are those of the harness."""

import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from episweep.errors import EpisweepError
from episweep.kernels.models.ising import airborne, contact
from episweep.kernels.models.ising.dynamics import DENSE, Outbreak
from episweep.kernels.models.ising.table import WINNING, chance_table, may_win, table_of
from episweep.kernels.random.streams import replica_streams
from tests.kernels import harness
from tests.twins.ising import ising
from tests.twins.ising_chain import exact_laws

REFERENCE = pd.read_csv(Path(__file__).parents[2] / "reference" / "ising_curves.csv")
MODELS = {model.name: model for model in (contact, airborne)}
# Sparse forms turn dense within a step when half the lattice is listed, as small ones often are.
FORMS = {"automatic": None, "dense": [DENSE], "listed": [0.0], "floor": [0.2]}

both_models = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
every_form = pytest.mark.parametrize("form", FORMS)


def effort(quick, trial):
    return pytest.mark.parametrize(
        "replicas", [quick, pytest.param(trial, marks=pytest.mark.trial)]
    )


def simulate(T, D, L, is_airborne, streams, steps, floors=None):
    p = contact.bind({"T": T, "D": D, "L": L})
    return np.array(
        Outbreak(p, streams, np.arange(steps + 1), is_airborne, floors=floors).unchanged(steps)
    )


def in_form(form, model, T, D, L, replicas, t_max):
    floors = FORMS[form] and np.array(FORMS[form])
    streams = replica_streams(7, np.arange(replicas))
    curves = simulate(T, D, L, model is airborne, streams, t_max, floors)
    return dict(zip("SIRC", curves, strict=True))


def assert_exact(curves, model, T, D, L):
    laws = exact_laws(T, D, L, model is airborne, 5)
    outcomes = curves["S"] * (L * L + 1) + curves["I"]
    harness.assert_exact_law({f"t = {t}": (outcomes[:, t], laws[t]) for t in (0, 1, 2, 5)})


def assert_reference(name, T, replicas, simulated_T):
    rows = REFERENCE[(REFERENCE["model"] == name) & (REFERENCE["T"] == T)]
    curves = harness.sample(MODELS[name], replicas, rows["time"].max(), T=simulated_T)
    cases = {
        f"{c}({row['time']})": (
            curves[c][:, row["time"]],
            *row[[f"{c}_mean", f"{c}_sd", "replicas"]],
        )
        for _, row in rows.iterrows()
        for c in "IC"
    }
    harness.assert_reference_means(cases, rounding=0.005)


@both_models
@every_form
@effort(20_000, 1_000_000)
@pytest.mark.parametrize("point", [(0.6, 3.0, 3), (1.5, 1.3, 3), (2.0, -0.5, 2), (1.0, 4.5, 2)])
def test_exact_chain(model, form, point, replicas):
    assert_exact(in_form(form, model, *point, replicas, 5), model, *point)


@both_models
def test_the_twin_follows_the_exact_chain(model):
    assert_exact(ising(0.6, 3.0, 3, model is airborne, 20_000, 5, seed=1), model, 0.6, 3.0, 3)


@both_models
def test_the_exact_chain_rejects_T_ten_percent_off(model):
    with pytest.raises(harness.Disagreement):
        assert_exact(harness.sample(model, 20_000, 5, T=0.66, L=3), model, 0.6, 3.0, 3)


@both_models
@effort(1000, 30_000)
@pytest.mark.parametrize("point", [(0.3, 3.0, 12), (0.8, 2.4, 11)])
def test_twin(model, point, replicas):
    twin = ising(*point, model is airborne, replicas, 20, seed=1)
    for form in FORMS:
        harness.assert_same_law(in_form(form, model, *point, replicas, 20), twin, [1, 3, 8, 20])


@both_models
def test_the_twin_rejects_T_ten_percent_off(model):
    twin = ising(0.4, 3.0, 12, model is airborne, 1000, 20, seed=1)
    with pytest.raises(harness.Disagreement):
        harness.assert_same_law(harness.sample(model, 1000, 20, T=0.44, L=12), twin, [3, 8, 20])


@effort(50, 1500)
@pytest.mark.parametrize(("name", "T"), REFERENCE.groupby(["model", "T"]).groups.keys())
def test_reference_curves(name, T, replicas):
    assert_reference(name, T, replicas, simulated_T=T)


@pytest.mark.parametrize(("model", "replicas"), [(contact, 300), (airborne, 10)], ids=MODELS)
def test_the_reference_rejects_T_ten_percent_off(model, replicas):
    with pytest.raises(harness.Disagreement):
        assert_reference(model.name, 0.4, replicas, simulated_T=0.44)


@pytest.mark.parametrize(
    ("model", "pinned"), [(contact, (1, 866132222)), (airborne, (1, 239754837))], ids=MODELS
)
def test_other_bits_need_another_version(model, pinned):
    runs = [harness.sample(model, 6, 60, T=T, L=48) for T in (0.15, 0.4, 1.0)]
    curves = np.array([[run["I"], run["C"]] for run in runs], "<i4")
    assert (model.version, zlib.crc32(curves.tobytes())) == pinned


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    model=st.sampled_from([contact, airborne]),
    T=st.floats(0.05, 3) | st.floats(5e-324, 1e300),
    D=st.floats(-1, 5) | st.floats(-1e300, 1e300),
    L=st.integers(2, 20),
    cut=st.integers(0, 15),
)
def test_invariants(model, T, D, L, cut):
    streams = replica_streams(3, np.arange(4))
    S, I, R, C = curves = simulate(T, D, L, model is airborne, streams, 15)
    assert curves.min() >= 0
    assert (S + I + R == L * L).all() and (C == I + R).all()
    assert (np.diff(C) >= 0).all() and (np.diff(R) >= 0).all()
    assert (np.diff(C + R) <= L * L).all()
    assert (C[:, 0] == (model is contact)).all()
    # A replica depends neither on t_max nor on the others in its batch.
    alone = simulate(T, D, L, model is airborne, streams[3:], cut)
    assert np.array_equal(alone, curves[:, 3:, : cut + 1])


@given(st.floats(0.05, 3), st.floats(-1, 5), st.booleans(), st.integers(0, 63), st.data())
def test_no_coin_that_could_win_is_ruled_out(T, D, is_airborne, cell, data):
    table = table_of(chance_table(T, D, is_airborne))
    tie = min(table[WINNING + cell], 2**32 - 1)
    coin = data.draw(st.just(tie) | st.integers(0, 2**32 - 1))
    assert may_win.py_func(table, coin, cell) == (coin >> 24 <= tie >> 24)


@pytest.mark.parametrize(
    ("model", "values", "last"),
    [
        (airborne, {"T": 1e-300}, [25, 0, 0]),
        (airborne, {"D": 1e300}, [0, 25, 0]),
        (contact, {"D": 1e300}, [0, 25, 0]),
        (contact, {"D": -1e300}, [24, 0, 1]),
        (airborne, {"T": 1e300}, [0, 0, 25]),
    ],
)
def test_limits(model, values, last):
    curves = harness.sample(model, 20, 50, L=5, **values)
    assert (np.transpose([curves[name][:, -1] for name in "SIR"]) == last).all()


@pytest.mark.parametrize(("name", "value"), [("L", 1), ("L", 0), ("T", 0), ("D", np.inf)])
def test_values_without_a_meaning_are_refused(name, value):
    with pytest.raises(EpisweepError, match=f"^{name} = "):
        contact.parameters[name].parse(name, value)
