"""Bounds that hold by definition, and growth rates beside a change."""

import re

import numpy as np
import pytest

from episweep import simulate, summary
from episweep.analysis.ensembles.summary import Summary


def lowest_shown(cell):
    numbers = [float(each) for each in re.findall(r"[\d.]+", cell)]
    return numbers[0] - numbers[1] if "±" in cell else numbers[1]


@pytest.mark.parametrize(
    ("model", "keys", "major"),
    [
        ("branching", {"R0": np.linspace(0.88, 0.97, 19), "t_max": 300}, None),
        (
            "chain-binomial",
            {"contacts": np.linspace(5, 7, 19), "gamma": 0.2, "initial": 1, "t_max": 400},
            0.05,
        ),
    ],
)
def test_no_bound_or_margin_reaches_below_what_a_size_is_by_definition(model, keys, major):
    found = summary(simulate(model, **keys, replicas=100, seed=2), major=major)
    assert (found["major_final_size_low"] == found["major_cut"]).any()  # the case arises
    assert not (found["major_final_size_low"] < found["major_cut"]).any()
    one_person = 1 if model == "branching" else 1 / 1000
    assert not (found[["major_peak_low", "final_size_low"]].to_dataarray() < one_person).any()
    figures = Summary.tables(found)[1].figures
    for name, least in {"major_final_size": found["major_cut"].min(), "major_peak_time": 0}.items():
        assert min(lowest_shown(cell) for cell in figures[name] if cell != "-") >= least - 1e-9


def test_a_growth_rate_is_of_one_side_of_a_change_and_says_if_that_is_the_later():
    changes = {"masks": {"parameter": "beta", "factor": 0.9, "start": [2, 15, 25, 90]}}
    found = summary(simulate("sir-ode", N=10**6, changes=changes))
    assert found["growth_rate"].values == pytest.approx([0.22, 0.25, 0.25, 0.25], abs=1e-4)
    assert ["after masks" in each for each in found["growth_reason"].values] == [1, 0, 0, 0]
    [growth] = (table for table in Summary.tables(found) if "growth_rate" in table.figures)
    assert "[1] growth is measured after masks has begun or ended" in growth.notes


def test_isolation_at_every_step_lowers_the_growth_rate_by_its_share():
    found = summary(simulate("sir-ode", N=10**6, changes={"tests": {"isolate": 0.1, "every": 1}}))
    assert found["growth_rate"] == pytest.approx(0.25 + np.log(0.9), abs=1e-3)


def test_growth_that_a_change_keeps_interrupting_has_no_rate():
    weekends = {"parameter": "beta", "factor": 0.9, "start": 2, "duration": 2, "every": 7}
    found = summary(simulate("sir-ode", N=10**6, changes={"weekend": weekends}))
    assert np.isnan(found["growth_rate"]) and "since weekend" in found["growth_reason"].item()
