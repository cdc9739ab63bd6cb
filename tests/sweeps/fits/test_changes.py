"""Fits of a change's numbers, to dated data too."""

import datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import num2date
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepError
from tests.sweeps.fits.local import between, fit_here, posed

pytestmark = pytest.mark.filterwarnings("ignore:These cases look like a running total")

TRUE = {"lockdown_start": 21.0, "lockdown_factor": 0.4, "beta": 0.35}
DATES = pd.date_range("2020-03-01", periods=61)


def lockdown(start, factor):
    return {"lockdown": {"parameter": "beta", "start": start, "factor": factor}}


def definition(seed, model="sir-ode", **keys):
    fixed = {"N": 100_000, "initial": 20, "gamma": 0.1}
    cube = episweep.simulate(model, t_max=60, beta=0.35, changes=lockdown(21, 0.4), **fixed)
    cases = pd.Series(np.random.default_rng(seed).poisson(cube["I"].values[0]), DATES)
    changes = lockdown(between(datetime.date(2020, 3, 10), "2020-04-10"), between(0.1, 1))
    return {
        "model": model,
        "trials": 20,
        "seed": seed,
        "loss": "poisson",
        "data": {"values": cases, "match": "I"},
        "parameters": fixed | {"beta": between(0.2, 0.6)},
        "changes": changes,
    } | keys


def covers(fit):
    return [
        fit.intervals[name][0] <= value <= fit.intervals[name][1] for name, value in TRUE.items()
    ]


def test_a_fit_recovers_the_start_and_the_factor_of_a_lockdown():
    fit = fit_here(definition(1))
    assert all(covers(fit))
    assert (
        np.ptp(fit.intervals["lockdown_start"]) < 1
        and np.ptp(fit.intervals["lockdown_factor"]) < 0.02
    )
    assert "lockdown_start is 2020-03-22" in fit.explanation
    [span] = episweep.plots.fitted(fit, ax=Figure().subplots()).patches
    assert f"{num2date(span.get_x() + 0.5):%F}" == "2020-03-22"


@pytest.mark.trial
def test_its_intervals_cover_the_truth():
    assert np.mean([covers(fit_here(definition(k))) for k in range(100, 200)], axis=0).min() >= 0.88


def test_dates_follow_the_alignment_or_are_refused():
    problem = posed(definition(1, align={"shift": -5}))
    assert str(problem.space["lockdown_start"]) == "14 to 45"
    series = {"parameter": "beta", "factor": {"values": pd.Series([1, 0.5], DATES[[3, 9]])}}
    assert posed(definition(1, changes={"m": series})).shared.parameters["m_origin"] == 3
    for keys, message in [
        ({"align": {"shift": "fit"}}, "no time in the model while align.shift is fitted"),
        ({"data": {"values": [1, 5, 9, 12, 7, 3], "match": "I"}}, "the data have no dates"),
        ({"changes": {"a": {"isolate": 0.1, "when": "X > 3"}}}, "a_when = 'X > 3' is not allowed"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            posed(definition(1, **keys))


@pytest.mark.system
def test_a_fit_with_changes_is_stored_and_not_mixed_with_another(shared_ray, tmp_path):
    options = {"out": tmp_path, "tracking": False, "workers": 1}
    fit = episweep.fit(definition(1), **options)
    assert fit.best == fit_here(definition(1)).best
    assert episweep.open_fit(tmp_path / "sir-ode.fit.nc").curve.attrs["spans"]
    with pytest.raises(EpisweepError, match="other changes"):
        episweep.fit(definition(1, changes=None), **options)
