"""Exponents of the real kernels, against values measured with thousands of replicas."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep

REFERENCE = pd.read_csv(Path(__file__).parents[2] / "reference" / "ising_exponents.csv")
QUICK = {("ising-contact", 0.1), ("ising-contact", 0.7), ("ising-airborne", 0.1)}
ROWS = [
    pytest.param(
        row,
        id=f"{row.model}-{row.T}",
        marks=() if (row.model, row.T) in QUICK else pytest.mark.trial,
    )
    for row in REFERENCE.itertuples()
]


@cache
def runs(model, T):
    return episweep.simulate(model, T=T, replicas=300, t_max=150, seed=1)


def distance(cube, row):
    """The larger deviation of μ and ν from the reference, in standard errors."""
    fit = episweep.exponents(cube, (row.window_start, row.window_end))
    return max(
        abs(fit[name] - value) / np.hypot((fit[f"{name}_high"] - fit[name]) / 1.97, error)
        for name, value, error in [("mu", row.mu, row.mu_se), ("nu", row.nu, row.nu_se)]
    )


@pytest.mark.parametrize("row", ROWS)
def test_reference_exponents(row):
    cube = runs(row.model, row.T)
    assert distance(cube, row) < 3.5
    fit = episweep.exponents(cube, (row.window_start, row.window_end))
    assert fit["surviving"] == pytest.approx(row.alive_at_window_end, abs=0.1)


def test_the_reference_rejects_another_temperature():
    (row,) = REFERENCE.query("T == 0.6").itertuples()
    assert distance(runs("ising-contact", 0.7), row) > 3.5


@pytest.mark.parametrize("row", ROWS)
def test_automatic_window_with_fifty_replicas(row):
    cube = runs(row.model, row.T)[["I", "C"]].drop_vars("replica")
    fit = episweep.exponents(cube.coarsen(replica=50).construct(replica=("set", "replica")))
    for name in ("mu", "nu"):
        # Sets of 50 scatter by up to 0.13, and the window is not quite the reference's.
        np.testing.assert_allclose(fit[name], getattr(row, name), atol=0.5)
        assert fit[name].mean() == pytest.approx(getattr(row, name), abs=0.2)


@pytest.mark.parametrize("window", [None, (1, 4), (5, 15), (20, 60)])
@pytest.mark.parametrize("T", [0.4, 1.0])
def test_hot_airborne_spread_saturates_at_once(T, window):
    fit = episweep.exponents(
        episweep.simulate("ising-airborne", T=T, replicas=3, t_max=60, seed=1), window
    )
    assert np.isnan(fit["mu"]) and np.isnan(fit["nu"])
    assert "saturates within a few" in fit["reason"].item()
