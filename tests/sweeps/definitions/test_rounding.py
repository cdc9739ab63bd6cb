"""Numbers that a program computed are the points that someone would have typed."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import episweep
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.rounding import as_typed
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.tracking.cubes.layout import Axis
from tests.sweeps.small import expected, planned, small


@given(st.integers(-500, 500), st.integers(1, 30), st.integers(3, 400), st.integers(1, 5))
def test_any_arange_is_its_decimals(start, step, count, digits):
    typed = [float(Decimal(start + k * step).scaleb(-digits)) for k in range(count)]
    noisy = np.arange(typed[0], typed[-1] + step / 2 / 10**digits, step / 10**digits)
    assert as_typed(noisy) == as_typed(noisy.tolist()) == typed
    assert as_typed(noisy[::-1]) == typed[::-1]


@pytest.mark.parametrize(
    "values",
    [
        np.arange(0.1, 0.75, 0.1, dtype=np.float32),
        np.arange(0.1, 0.75, 0.1, dtype=np.float32).tolist(),
        np.arange(1, 8, dtype=np.longdouble) / 10,
        np.cumsum([0.1] * 7),
        pd.Series(np.arange(7) * 0.1 + 0.1),
        xr.DataArray(np.arange(7) * 0.1 + 0.1),
        [Fraction(k, 10) for k in range(1, 8)],
        [Decimal(k) / 10 for k in range(1, 8)],
        [np.array(k * 0.1, np.float32) for k in range(1, 8)],
        {"start": np.float32(0.1), "stop": np.float32(0.7), "step": np.float32(0.1)},
        {"start": 0.1, "stop": 0.7, "step": 2.1 - 2},
    ],
    ids=range(11),
)
def test_every_numeric_type_gives_the_typed_axis(values):
    plan = planned(small({"T": values}))
    assert plan.layout.axes[0].column("T").tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert plan.attributes["definition"]


def test_single_values_points_and_times_lose_their_noise_too():
    noisy = np.arange(2, 2.295, 0.01)[-1]
    assert noisy != 2.29
    assert expected(small({"T": noisy})).equals(expected(small({"T": 2.29})))
    listed = small() | {"parameters": {}, "points": [{"T": noisy}, {"T": 1}]}
    assert planned(listed).layout.axes[0].rows == ((2.29,), (1,))
    assert as_typed([-1.0, *np.arange(-0.3, 0.11, 0.1)]) == [-1, -0.3, -0.2, -0.1, 0, 0.1]
    cube = episweep.simulate("sir-ode", t_max=np.float32(0.3), record_every=np.float32(0.1))
    assert cube["time"].values.tolist() == [0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    "values",
    [
        [1e-20, 0.5, 1.0],
        [0.1, 0.1 + 1e-10, 0.1 + 2e-10],
        [1 / 120, 2 / 120, 3 / 120],
        [1000000.25, 1e13 + 1],
        [1 - 2.0**-k for k in range(20, 25)],
        [0.0, 0.375, 2.0**-20],
        np.exp([-40.0, -1, 0]).tolist(),
        (2.0 ** -np.arange(60)).tolist(),
        np.random.default_rng(1).random(5000).tolist(),
    ],
    ids=range(9),
)
def test_values_that_are_meant_stay(values):
    assert as_typed(values) == pytest.approx(values, rel=3e-16, abs=0)


def test_float32_beside_other_numbers():
    assert as_typed([0.12300001, *np.arange(0.1, 1, 0.1, np.float32)])[::7] == [0.12300001, 0.7]
    drawn = np.random.default_rng(1).random(5000, np.float32)
    assert as_typed(drawn) == pytest.approx(drawn.tolist(), rel=1e-6)


def test_a_range_that_rounds_to_whole_numbers_has_each_once():
    with pytest.warns(episweep.EpisweepWarning, match="rounds to 6 values, not 12"):
        plan = planned(small({"L": {"start": 4, "stop": 9, "num": 12, "log": True}}))
    assert plan.layout.axes[0].column("L").tolist() == [4, 5, 6, 7, 8, 9]


def test_a_released_cubes_noisy_values_are_still_its_points():
    noisy, fixed = np.arange(-0.3, 0.31, 0.1).tolist(), np.arange(2, 2.295, 0.01)[-1].item()
    stored = planned(small({"T": 2, "D": [1, 2]})).layout
    stored = replace(
        stored,
        axes=(Axis("D", ("D",), tuple((value,) for value in noisy)),),
        identity=replace(stored.identity, parameters={"L": 8, "T": fixed}),
    )
    layout = plan_sweep(load_sweep(small({"T": 2.29, "D": [0, 0.3, 0.35]})), stored).layout
    assert layout.axes[0].column("D").tolist() == [noisy[3], noisy[6], 0.35]
    assert noisy[3] != 0 and layout.identity.parameters["T"] == fixed != 2.29


def test_numpys_logarithmic_range_is_that_of_a_sweep_file():
    stored = planned(small({"T": {"start": 0.01, "stop": 1, "num": 5, "log": True}})).layout
    assert plan_sweep(load_sweep(small({"T": np.logspace(-2, 0, 5)})), stored).layout == stored


@pytest.mark.parametrize("side", [0, np.inf])
def test_logarithmic_designs_do_not_depend_on_the_last_bit_of_exp(monkeypatch, side):
    """By imitation of another processor."""
    rates = {"low": 0.01, "high": 3, "log": True}
    keys = small({"T": rates, "L": rates | {"low": 4, "high": 900}})
    keys["design"] = {"method": "sobol", "points": 20_000}
    here, exp = planned(keys).layout, np.exp
    monkeypatch.setattr(np, "exp", lambda x: np.nextafter(exp(x), side))
    assert planned(keys).layout == here


def test_a_released_design_keeps_the_last_digits_that_it_has():
    keys = small(
        {"T": {"low": 0.1, "high": 1, "log": True}}, design={"method": "random", "points": 9}
    )
    stored = planned(keys).layout
    rows = tuple((float(f"{T + 1e-12:.12g}"),) for (T,) in stored.axes[0].rows)
    stored = replace(stored, axes=(replace(stored.axes[0], rows=rows),))
    assert plan_sweep(load_sweep(keys), stored).layout == stored != planned(keys).layout
