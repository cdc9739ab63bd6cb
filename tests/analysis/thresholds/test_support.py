"""Thresholds under changes, their exponents' margins, skipped points, and mixed phase diagrams."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import plots
from episweep.analysis.indexing.settings import SKIPPED
from episweep.analysis.indexing.status import Status
from episweep.analysis.overview import all_estimates
from episweep.analysis.thresholds.analysis import Thresholds
from tests.analysis.exponents.known import PERCOLATION, covers
from tests.analysis.thresholds.local import search, searched_cube, threshold_here

pytestmark = pytest.mark.filterwarnings("ignore:Some replicas reached cap")

TIMES = np.r_[0, 2 ** np.arange(0, 10.1, 0.25)]


def lockdown(start, parameter="R0", **keys):
    return {"lockdown": {"parameter": parameter, "factor": 0.5, "start": start} | keys}


def test_the_threshold_of_a_lockdown_is_found_from_the_time_after_it():
    parameters = {"R0": 2, "lockdown_factor": {"low": 0.3, "high": 0.8}}
    found = threshold_here(search("branching", parameters, 0.01, t_max=128, changes=lockdown(4)))
    assert covers(found, "threshold", 0.5) and found["threshold_high"] < 0.52
    assert np.isnan(found["mu_limit"]) and "leave out lockdown" in found["limit_reason"].item()


@pytest.mark.parametrize(
    ("model", "keys", "parameter", "cure"),
    [
        ("branching", {"R0": 2}, "R0", "raise t_max to 320"),
        ("grid", PERCOLATION | {"beta": 0.9, "L": 150}, "beta", "let it act from t = 0"),
    ],
)
def test_a_change_that_would_shift_a_threshold_gives_none(model, keys, parameter, cure):
    changes = lockdown(20, parameter, factor=[0.2, 0.5, 0.9])
    cube = episweep.simulate(model, **keys, changes=changes, t_max=40, replicas=20, seed=1)
    found = episweep.threshold(cube, "lockdown_factor")
    assert np.isnan(found["threshold"]) and cure in found["reason"].item()


@pytest.mark.system
def test_isolation_at_every_step_has_the_threshold_of_a_constant_rule():
    changes = {"testing": {"isolate": 0.2, "every": 1}}
    keys = PERCOLATION | {"L": 301, "beta": [0.4, 1]}
    cube = episweep.simulate("grid", **keys, changes=changes, t_max=128, replicas=100, seed=1)
    found = episweep.threshold(cube, "beta")
    assert found["spreads"] == "above" and "testing" not in found["limit_reason"].item()


def test_points_without_noise_do_not_blow_up_the_margins_of_the_others():
    rng, x = np.random.default_rng(1), np.linspace(-1, 1, 11)[:, None, None]
    ends = rng.exponential(size=(11, 400, 1)) * 3000 / np.maximum(-x, 1e-12)
    I = rng.lognormal(size=(11, 400, 1)) * np.maximum(TIMES, 1) ** 0.5 * np.exp(x * TIMES / 800)
    curve = ("x", "replica", "time"), I * (ends > TIMES)
    found = episweep.threshold(xr.Dataset({"I": curve}, {"x": x.ravel(), "time": TIMES}), "x")
    for name, truth in {"threshold": 0, "mu": 0.5, "mu_limit": 0.5}.items():
        assert covers(found, name, truth) and found[f"{name}_high"] < truth + 0.2


@cache
def two_searches():
    parameters = {"initial": [1, 4], "R0": {"low": 0.5, "high": 1.6}}
    return searched_cube(search("branching", parameters, 0.05, t_max=64))


def test_a_point_that_a_search_skipped_is_not_called_unfinished():
    cube = two_searches()
    is_skipped = (cube["status"] == Status.SKIPPED).all("replica")
    assert is_skipped.any()
    for result in (
        episweep.summary,
        episweep.exponents,
        lambda c: episweep.compare(c, {"R0": 0.5}),
    ):
        assert (result(cube)["reason"].astype(str).str.startswith(SKIPPED) == is_skipped).all()
    point = cube.isel(is_skipped.argmax(...))
    for draw in (plots.curves, plots.log_log, plots.limit, plots.final_sizes):
        assert draw(point).texts[0].get_text().startswith("Skipped")
    pending = point.assign(status=point["status"] * 0 + Status.PENDING)
    assert episweep.summary(pending)["reason"] == "no replica has finished"


def test_both_kinds_of_threshold_are_told_apart_wherever_they_are_shown():
    values = {"N": [300, 10**6], "contacts": np.geomspace(4, 40, 12).round(1)}
    keys = {"initial": 1, "gamma": 5, "transmission": 0.1, "t_max": 100, "replicas": 200}
    cube = episweep.simulate("chain-binomial", **values, **keys, seed=1)
    found = episweep.threshold(cube, "contacts")
    assert found["finite_size"].values.tolist() == [True, False]
    ax = plots.phase_diagram(found)
    lines = [each.lines[0] for each in ax.containers]
    assert [line.get_marker() for line in lines] == ["o", "s"]
    assert [np.isfinite(line.get_ydata(orig=False)).sum() for line in lines] == [1, 1]
    assert "finite-size" in ax.get_title("left")
    assert "finite-size" in plots.scan(found, "threshold").get_title("left")
    assert any("finite-size" in note for note in Thresholds.tables(found)[0].notes)
    assert found["limit_reason"].values[0].endswith("raise N")
    assert not all_estimates(two_searches())["finite_size"].any()
