"""Fits to [observe] tables: likelihoods, posteriors, forecasts and backtests."""

import json
import re
import time
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import poisson

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.calibration.result import parameter_rows
from episweep.analysis.plots.figures import draw, overview
from episweep.analysis.plots.saving import rendered
from episweep.sweeps.forecasts.from_fit import backtested
from episweep.tracking.exports.hubs import hub_table
from tests.shared_data import needs_data
from tests.sweeps.fits.local import between, fit_here, posed
from tests.sweeps.fits.surveillance import (
    CONSETT_BOUNDS,
    SIR,
    boarding_school,
    consett,
    weekly_fit,
    weekly_outbreak,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*holds plain numbers")
BETA = {"beta": between(0.1, 1)}
ODE = SIR | {"method": "ode"}


@pytest.fixture(scope="module")
def cases():
    return weekly_outbreak(1)


@pytest.fixture(scope="module")
def fit(cases):
    return fit_here(weekly_fit(cases[:7], BETA) | {"derived": {"R0": "beta / gamma"}})


@needs_data
@pytest.mark.parametrize(
    ("definition", "expected", "within"), [(consett, -104.35, 0.15), (boarding_school, -74.2, 0.6)]
)
@pytest.mark.system
def test_known_likelihoods(definition, expected, within):
    found = episweep.likelihood(definition())
    assert found["log_likelihood"] == pytest.approx(expected, abs=within)
    assert found["log_likelihood_low"] < expected < found["log_likelihood_high"]


@needs_data
@pytest.mark.trial
def test_consett_is_fitted_from_wide_bounds(tmp_path, shared_ray):
    started, fit = (
        time.monotonic(),
        episweep.fit(consett(CONSETT_BOUNDS), out=tmp_path, tracking=False),
    )
    print(f"{time.monotonic() - started:.0f} s", fit.log_likelihood, fit.best, fit.intervals)
    assert episweep.likelihood(consett(fit.best))["log_likelihood"] > -105.3
    assert fit.diagnostics["converged"]


@pytest.mark.system
def test_lists_are_axes_and_a_collapse_names_its_observation(cases):
    with pytest.warns(EpisweepWarning, match=r"collapses at cases on 2024-0\d-\d\d \(\d+\)"):
        found = episweep.likelihood(weekly_fit(cases, {"beta": [0.02, 0.3, 0.35]}), particles=500)
    assert found["log_likelihood"].isnull().values.tolist() == [True, False, False]
    assert found["log_likelihood"].idxmax() == 0.35 and "collapses" in found["reason"].values[0]


@pytest.mark.system
def test_the_posterior_is_the_likelihood_normalised(fit, cases):
    betas = np.linspace(0.28, 0.44, 41)
    logs = episweep.likelihood(weekly_fit(cases[:7], {"beta": betas}), particles=1000, repeats=3)
    mass = np.exp(logs["log_likelihood"] - logs["log_likelihood"].max()).fillna(0).values
    expected = np.interp([0.025, 0.975], (mass.cumsum() - mass / 2) / mass.sum(), betas)
    assert fit.intervals["beta"] == pytest.approx(expected, abs=0.006)
    assert fit.intervals["R0"] == pytest.approx(np.divide(fit.intervals["beta"], 0.2), rel=0.01)
    assert fit.log_likelihood == pytest.approx(float(logs["log_likelihood"].max()), abs=0.5)
    assert fit.method == "particle-mcmc" and fit.diagnostics["converged"]
    assert overview(fit) and all(rendered(draw(fit, kind), "png") for kind in overview(fit))


@pytest.mark.system
def test_an_unconverged_posterior_is_refused(cases):
    definition = weekly_fit(cases[:7], BETA | {"gamma": between(0.05, 0.5)})
    fit = fit_here(definition | {"uncertainty": {"simulations": 120}})
    assert np.isnan(fit.intervals["beta"]).all() and fit.summary()["intervals"]["beta"] == (
        None,
        None,
    )
    assert parameter_rows(fit, 3)[0][2] == "-" and "have not converged" in fit.notes[0]
    with pytest.raises(EpisweepError, match=r"no posterior.*not converged"):
        episweep.forecast(fit)


@pytest.mark.system
def test_forecasts_are_dated_and_obey_changes_from_the_last_observation(fit, cases):
    changes = {"halt": {"parameter": "beta", "value": 0}}
    changes["later"] = {"parameter": "beta", "value": 0, "start": "2024-02-24"}
    scenarios = {"none": [], "halt": ["halt"], "later": ["later"]}
    found = episweep.forecast(fit, 3, changes=changes, scenarios=scenarios)["cases"]
    none, halt, later = found.transpose("scenario", "time", "quantile")
    assert (
        none["time"].values.tolist() == cases.index[7:10].values.astype(none["time"].dtype).tolist()
    )
    assert none.sizes["quantile"] == 23 and (none.diff("quantile") >= 0).all()
    assert ((none.sel(quantile=0.01) < cases[7:10]) & (cases[7:10] < none.sel(quantile=0.99))).all()
    assert not halt.any() and not later[1:].any() and abs(later[0, 11] / none[0, 11] - 1) < 0.03
    with pytest.raises(EpisweepError, match="cannot change the past"):
        episweep.forecast(fit, changes={"a": changes["halt"] | {"start": "2024-02-01"}})


def test_a_model_without_a_filter_is_fitted_by_abc_and_forecast():
    fixed = {"N": 1500, "initial": 10, "graph": "shared"}
    cases = weekly_outbreak(3, 7, "network", **fixed)
    definition = weekly_fit(cases[:5], fixed | {"beta": between(0.01, 0.2)}, "network")
    fit = fit_here(definition | {"replicas": 10})
    assert (
        fit.method == "abc"
        and 0.02 < fit.intervals["beta"][0] < 0.05 < fit.intervals["beta"][1] < 0.1
    )
    low, high = episweep.forecast(fit, 2)["cases"].sel(quantile=[0.01, 0.99]).values.T
    assert (low <= cases[5:]).all() and (cases[5:] <= high).all() and (high < 150).all()


@pytest.mark.system
def test_a_shift_and_a_delay_are_searched_like_parameters():
    I = episweep.simulate(ODE, t_max=100)["I"].values[0]
    values = np.interp(np.arange(0, 60, 3) + 12 - 4, np.arange(101), I).round()
    table = {"values": pd.Series(values, np.arange(0, 60, 3)), "match": "I", "delay": {"mean": 4}}
    keys = {"model": ODE, "seed": 1, "trials": 10, "observe": {"ill": table}}
    fit = fit_here(keys | {"align": {"shift": between(-30, 0)}})
    assert fit.method == "mcmc" and fit.intervals["shift"] == pytest.approx((-12, -12), abs=0.3)


@pytest.mark.system
def test_a_backtest_beats_a_flat_baseline_on_the_models_own_data():
    problem = posed(weekly_fit(weekly_outbreak(1, 14, ODE), BETA, ODE))
    found = backtested(problem, 2, 2)
    assert dict(found["wis"].sizes) == {"series": 1, "origin": 2, "horizon": 2}
    assert (
        found["wis"].mean() < found["baseline_wis"].mean() / 2 and found["inside_90"].mean() >= 0.75
    )


@pytest.mark.trial
def test_a_fit_resumes_on_other_workers_and_is_exported_for_the_hubs(cli, shared_ray, fit, cases):
    definition = weekly_fit(cases[:7], BETA) | {"derived": {"R0": "beta / gamma"}}
    short = definition | {"trials": 4, "uncertainty": {"simulations": 120}}
    episweep.fit(short, workers=1, tracking=False)
    stored = episweep.fit(definition, workers=2)
    assert stored.summary() == fit.summary()
    xr.testing.assert_equal(episweep.forecast(stored, workers=2), episweep.forecast(fit))
    options = "--csv=hub.csv", "--location=01", "--target=cases=wk inc flu hosp", "--figure=fan.png"
    assert "2024-02-24" in cli("forecast", "results/sir.fit.nc", *options).out
    header, first, *rest = Path("hub.csv").read_text().splitlines()
    assert first.startswith("2024-02-24,0,wk inc flu hosp,2024-02-24,01,quantile,0.01,")
    assert (
        len(rest) == 4 * 23 - 1
        and rest[-1].startswith("2024-02-24,3,")
        and Path("fan.png").exists()
    )
    assert header == (  # that of the FluSight hub
        "reference_date,horizon,target,target_end_date,location,output_type,output_type_id,value"
    )


@pytest.mark.system
def test_trials_of_the_first_release_are_kept_and_scored_again(shared_ray, tmp_path, monkeypatch):
    data = {"values": [1, 1, 2, 5, 11, 24, 29, 56, 46, 33, 24, 9, 8, 2], "match": "incidence"}
    parameters = {"initial": 1, "gamma": 0.5, "N": 600, "transmission": between(0.05, 0.3)}
    keys = {"name": "old", "model": "chain-binomial", "replicas": 20, "seed": 1, "data": data}
    keys |= {"parameters": parameters, "uncertainty": {"simulations": 120}}
    options = {"out": tmp_path, "tracking": False, "workers": 1}
    with monkeypatch.context() as released:
        released.setattr("episweep.sweeps.fits.goals.curve._TOOK_OFF", 0)
        released.setattr("episweep.sweeps.fits.search.rescored", lambda _, study: study.trials)
        old = episweep.fit(keys | {"trials": 10}, **options).trials["loss"]
    with pytest.warns(EpisweepWarning, match="10 stored trials are scored again"):
        resumed = episweep.fit(keys | {"trials": 30}, **options)
    xr.testing.assert_equal(resumed.trials, fit_here(keys | {"trials": 30}).trials)
    study = optuna.load_study(study_name="old", storage=f"sqlite:///{tmp_path}/optuna.db")
    assert (
        [t.value for t in study.trials[:10]]
        == old.values.tolist()
        != resumed.trials["loss"].values[:10].tolist()
    )


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ({"match": "infections"}, {}, "Did you mean 'infection'?"),
        ({"size": None}, {}, "needs size"),
        ({"noise": "poisson"}, {}, 'noise = "poisson" has no size'),
        ({"values": [1, 2.5, 3]}, {}, "counts of 0 or more, but the data have 2.5 at time 1"),
        ({"fraction": 1.5}, {}, "cases_fraction = 1.5 is not allowed"),
        ({"delay": {"mean": 0, "sd": 2}}, {}, "mean 0 can have no sd"),
        ({"fraction": -1}, {}, "cases_fraction = -1 is not allowed"),
        ({"delay": 5}, {}, "like { mean = 5, sd = 2 }"),
        ({"group": "old"}, {}, "sir has no groups"),
        ({"fracton": 1}, {}, "Did you mean 'fraction'?"),
        ({"values": [1] * 10_001}, {}, "the limit is 10,000"),
        ({}, {"align": {"shift": "fit"}}, "align.shift is searched like a parameter"),
        ({}, {"loss": "log"}, "loss applies to [data]"),
        ({}, {"derived": {"R0": "beta / gama"}}, "derived.R0: Unknown name 'gama'"),
        ({}, {"observe": {"match": "I"}}, "as in [observe.cases]"),
    ],
    ids=range(15),
)
def test_a_mistake_is_refused_by_name(cases, table, keys, message):
    with pytest.raises(EpisweepError, match=re.escape(message)):
        posed(weekly_fit(cases, BETA, **table) | keys)


def test_a_count_after_a_gap_covers_what_the_table_says(cases):
    gappy = cases[:10].drop(cases.index[5])

    def covered(values=gappy, **table):
        return posed(weekly_fit(values, BETA, **table)).goal.series[0].covers[5]

    blank = cases[:10].where(cases.index[:10] != cases.index[5])
    assert [covered(), covered(gaps="covered"), covered(blank, match="C", rise=True)] == [7, 14, 7]
    with pytest.warns(EpisweepWarning, match='taken as "covered", but .* look like "missing"'):
        assert covered(match="C", rise=True) == 14


STEADY = {"method": "ode", "parameters": {"k": 90}, "initial": {"Y": 0}}
STEADY["flows"] = {"f": " -> Y : k"}


def steady_fit(values, shift, **table):
    """Of 100 cases a day."""
    table = {"values": values, "match": "f", "rise": True} | table
    keys = {"model": STEADY, "seed": 1, "trials": 5, "observe": {"cases": table}}
    return keys | {"align": {"shift": shift}, "parameters": {"k": between(50, 200)}}


@pytest.mark.parametrize("frequency", ["ME", "QE", pd.DateOffset(months=1)], ids=range(3))
@pytest.mark.system
def test_months_follow_the_calendar(frequency):
    dates = pd.date_range("2022-12-15", periods=11, freq=frequency)
    counts = pd.Series(100 * np.diff(dates).astype("m8[D]").astype(int), dates[1:])
    definition = steady_fit(counts[:7], -counts.iloc[0] / 100, gaps="missing")
    exact = episweep.likelihood(definition | {"parameters": {"k": 100}})["log_likelihood"]
    assert exact == pytest.approx(poisson.logpmf(counts[:7], counts[:7]).sum())
    medians = episweep.forecast(fit_here(definition), 3)["cases"].sel(quantile=0.5).to_series()
    assert medians.index.tolist() == dates[8:].tolist()
    assert medians.to_numpy() == pytest.approx(counts[7:].to_numpy(), rel=0.005)
    problem = posed(definition)
    assert backtested(problem, 2, 1)["wis"].count() == 2


@pytest.mark.system
def test_a_change_starts_on_the_forecasts_own_time_axis():
    fit = fit_here(steady_fit(pd.Series([100] * 5, range(10, 15)), -7))
    halt = {"parameter": "k", "value": 0, "start": 16}
    medians = episweep.forecast(fit, changes={"halt": halt})["cases"].sel(quantile=0.5)
    assert (medians > 0).to_series().to_dict() == {15: True, 16: True, 17: False, 18: False}
    with pytest.warns(EpisweepWarning, match="has no effect"):
        episweep.forecast(fit, 2, changes={"halt": halt})
    with pytest.raises(EpisweepError, match="The data have no dates"):
        episweep.forecast(fit, changes={"halt": halt | {"start": "2024-01-01"}})


def test_likely_slips_are_noted():
    with pytest.warns(EpisweepWarning, match="before the model has started.*align.shift = -1"):
        posed(steady_fit([100] * 5, 0))
    with pytest.warns(EpisweepWarning, match="running total f. Is rise = true meant"):
        posed(steady_fit([10, 100, 30], -1, rise=None))
    with pytest.warns(EpisweepWarning, match="from its date on, the first of a month"):
        posed(steady_fit(pd.Series(9, pd.date_range("2024-01", periods=4, freq="MS")), -31))


@pytest.mark.system
def test_the_hubs_table_has_one_reference_date():
    times = pd.date_range("2024-01-06", periods=3, freq="7D")
    reports = {"early": {"times": ["2023-12-30"]}, "late": {"times": ["2024-01-06"]}}
    series = {"early": [[1], [2], [np.nan]], "late": [[np.nan], [3], [4]]}
    arrays = {name: (("time", "quantile"), values) for name, values in series.items()}
    forecast = xr.Dataset(arrays, {"time": times, "quantile": [0.5]})
    table = hub_table(forecast.assign_attrs(observed=json.dumps(reports)), "01", {})
    assert set(table["reference_date"]) == {"2024-01-13"}
    assert table["horizon"].tolist() == [-1, 0, 0, 1]
