"""What a sweep takes from a fit, and what it refuses."""

import datetime
import json
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.analysis.calibration.result import tree_of
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.posterior import Calendar, Posterior
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.jobs.bundle import Bundle
from episweep.tracking.fits.results import write_result
from tests.sweeps.posteriors import DISTANCING, FIXED, evenly, fit_with
from tests.sweeps.small import assert_holds, distinct_curves, expected, fill, planned

LOCKDOWN = {"parameter": "contacts", "start": datetime.date(2024, 1, 14), "duration": 10}
VACCINE = {"immunise": 0.5, "start": "2024-01-10"}


@cache
def plain():
    return fit_with({"transmission": [0.03, 0.04, 0.04, 0.05]})


@cache
def with_lockdown():
    samples = {"transmission": [0.04, 0.04, 0.05], "lockdown_factor": [0.3, 0.4, 0.5]}
    changes = {"lockdown": LOCKDOWN | {"factor": {"low": 0.1, "high": 1}}}
    return fit_with(samples, changes=changes, derived={"R0": "10 * transmission / gamma"})


def of(fit, **keys):
    return {"posterior": fit, "seed": 1, "draws": 4, "replicas": 2} | keys


def test_a_draw_is_the_fits_model_at_its_sample_and_a_repeat_has_its_own_stream():
    cube = expected(of(plain(), draws=6))
    assert cube["transmission"].values.tolist() == [0.03, 0.04, 0.04, 0.05, 0.03, 0.04]
    assert cube["repeat"].values.tolist() == [0, 0, 1, 0, 1, 2]
    alone = episweep.simulate(
        "chain-binomial", transmission=0.04, t_max=35, replicas=2, seed=1, **FIXED
    )
    xr.testing.assert_equal(cube.sel(draw=1, drop=True), alone)
    assert len(distinct_curves(cube)) == 12
    assert json.loads(cube.attrs["posterior"])["fit"] == "flu"
    assert planned({"posterior": plain()}).layout.shape == (200, 1)


def test_draws_have_their_own_streams_where_the_streams_ignore_what_is_drawn():
    assert expected(of(with_lockdown(), draws=3))["repeat"].sum() == 1
    assert expected(of(plain(), paired=True))["repeat"].values.tolist() == [0, 1, 2, 3]


@settings(max_examples=30)
@given(st.integers(1, 3000), st.integers(1, 500))
def test_draws_lie_evenly_among_the_samples_and_more_keep_the_earlier(samples, count):
    posterior = Posterior("", {}, {"k": list(range(samples))}, Calendar())
    places = posterior.draws(count)["k"]
    assert posterior.draws(count + 7)["k"][:count] == places
    assert len(set(places)) == min(samples, count)
    assert np.diff([0, *sorted(places), samples]).max() <= max(3 * samples / count, 1)


def test_it_crosses_with_other_axes_and_leaves_out_what_is_not_the_models():
    keys = {"points": [{"N": 400}, {"N": 600}], "parameters": {"γ": [0.1, 0.2, 0.3]}}
    layout = planned(of(with_lockdown(), **keys)).layout
    assert layout.dims == ("draw", "point", "gamma", "replica")
    assert layout.axes[0].names == ("draw", "lockdown_factor", "transmission", "repeat")
    assert layout.identity.parameters["initial"] == 10


def test_a_change_of_the_fit_holds_in_every_scenario_unless_one_names_it():
    def scenarios_of(**scenarios):
        keys = of(with_lockdown(), changes={"vaccine": VACCINE}, scenarios=scenarios)
        return planned(keys).layout.identity.changes["scenarios"]

    assert scenarios_of(a=[], b=["vaccine"]) == {"a": ["lockdown"], "b": ["lockdown", "vaccine"]}
    assert scenarios_of(a=["lockdown"], b="vaccine") == {"a": ["lockdown"], "b": ["vaccine"]}


def test_only_the_changes_of_the_fits_own_scenario_hold():
    changes = {"lockdown": LOCKDOWN | {"factor": 0.5}, "vaccine": VACCINE}
    keys = {"changes": changes, "scenarios": {"a": ["lockdown"], "b": ["vaccine"]}}
    fit = fit_with({"transmission": [0.03, 0.04]}, parameters=FIXED | {"scenario": "b"}, **keys)
    assert list(planned(of(fit)).layout.identity.changes["changes"]) == ["vaccine"]
    identity = planned(of(fit, scenarios={"x": [], "y": ["lockdown"]})).layout.identity
    assert identity.changes["scenarios"] == {"x": ["vaccine"], "y": ["lockdown", "vaccine"]}
    assert identity.parameters["lockdown_start"] == 14


@pytest.mark.system
def test_a_graph_of_ones_own_must_be_given_again(tmp_path):
    (ring := tmp_path / "ring.txt").write_text("".join(f"{k} {(k + 1) % 40}\n" for k in range(40)))
    fit = fit_with({"beta": [0.3, 0.4]}, "network", graph := {"graph": str(ring)})
    with pytest.raises(EpisweepError, match="Give graph again"):
        planned(of(fit))
    assert planned(of(fit, parameters=graph)).layout.identity.parameters["graph"] != "fresh"


def test_dates_are_on_the_fits_calendar():
    series = {"times": ["2024-01-21", "2024-01-28"], "values": [0.9, 0.8]}
    changes = {"vaccine": VACCINE, "masks": {"parameter": "transmission", "factor": series}}
    identity = planned(of(with_lockdown(), changes=changes, t_max="2024-03-01")).layout.identity
    times = [identity.parameters[n] for n in ("lockdown_start", "vaccine_start", "masks_origin")]
    assert (times, identity.t_max) == ([14, 10, 21], 61)
    earlier = load_sweep(of(with_lockdown()), ["changes.lockdown.start=2024-01-07,2024-01-14"])
    layout = plan_sweep(earlier).layout
    assert layout.axes[1].rows == ((7,), (14,))
    assert layout.identity.parameters["lockdown_duration"] == 10
    shifted = fit_with({"transmission": [0.03, 0.04], "shift": [1.0, 2.0]}, align={})
    assert planned(of(shifted)).layout.axes[0].names == ("draw", "transmission", "repeat")
    with pytest.raises(EpisweepError, match=r"vaccine_start is the date.*align\.shift was fitted"):
        planned(of(shifted, changes={"vaccine": VACCINE}))


def test_a_fitted_parameter_that_the_sweep_sets_is_not_drawn():
    with pytest.warns(EpisweepWarning, match="sets lockdown_factor, which the fit has estimated"):
        layout = planned(of(with_lockdown(), changes={"lockdown": {"factor": 0.9}})).layout
    assert layout.identity.parameters["lockdown_factor"] == 0.9
    assert layout.swept == ["draw", "transmission", "repeat"]


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:Neighbouring residuals")
def test_a_declared_model_with_groups_comes_from_the_fit():
    model = {"name": "ages", "method": "ode", "groups": ["young", "old"], "population": "N"}
    model |= {"parameters": {"N": [300, 200], "beta": 0.5}, "initial": {"S": "N - 5", "I": 5}}
    model |= {"flows": {"infection": "S -> I : beta * S * I / N", "recovery": "I -> : I / 5"}}
    model |= {"outputs": {"C": "5 + infection"}}
    fit = fit_with({"beta_old": [0.3, 0.4]}, model, {"N": {"young": 900, "old": 100}})
    cube = expected({"posterior": fit, "draws": 2, "parameters": {"N": {"old": 700}}})
    alone = episweep.simulate(model, beta_old=0.4, N_young=900, N_old=700, t_max=35)
    xr.testing.assert_equal(cube.sel(draw=1, drop=True), alone)
    with pytest.raises(EpisweepError, match="ages has changed since the fit flu"):
        planned(of(fit, model=model | {"initial": {"S": "N - 6", "I": 6}}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "sir-ode"}, "sir-ode is not chain-binomial"),
        ({"parameters": {"transmission": 0.1}}, "Nothing is left to draw"),
        ({"points": [{"transmission": 0.1}, {"N": 9}]}, "only some of the points"),
        ({"points": [{"N": 99}, {"N": 99}]}, "draws give more runs"),
        ({"precision": {"quantity": "peak", "half_width": 1}}, "cannot allow for the draws"),
        ({"draws": 10**7}, "the limit is 2,000,000"),
        ({"parameters": 3}, "parameters = 3 is not allowed"),
        ({"scenarios": {"a": 3}}, "a must be a name or a list"),
        ({"posterior": "nowhere.fit.nc"}, "no readable fit"),
        ({"posterior": {"draws": 3}}, "a key of its own"),
        ({"posterior": None, "model": "branching"}, "draws needs a fit"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(EpisweepError, match=message):
        planned(of(plain()) | keys)


def test_a_fit_that_lacks_something_gives_the_cure():
    def refused(message, **fields):
        with pytest.raises(EpisweepError, match=message):
            planned(of(replace(plain(), **fields)))

    refused(r"from a profile.*\[observe.cases\]", samples=None, method="profile")
    notes = ["Another note.", "There are no intervals, since the chains have not converged."]
    refused("draw from. There are no intervals, since the chains", samples=None, notes=notes)
    refused("plug-in mine", attrs=plain().attrs | {"definition": '{"model": "mine"}'})


def test_a_cube_gains_draws_but_never_those_of_another_posterior(tmp_path):
    path, first = tmp_path / "cube.zarr", of(plain(), **DISTANCING)
    assert fill(first, path) == 16
    more = first | {"draws": 7, "replicas": 3}
    assert fill(more, path) == 42 - 16
    assert_holds(path, more)
    samples = plain().samples.assign(transmission=plain().samples["transmission"] * 1.01)
    with pytest.raises(EpisweepError, match="flu has been fitted again"):
        fill(first | {"posterior": replace(plain(), samples=samples)}, path)
    with pytest.raises(EpisweepError, match="it has draws from the fit flu"):
        fill({"model": "chain-binomial", "seed": 1} | DISTANCING, path)


def test_a_submitted_sweep_brings_its_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_result(tree_of(with_lockdown()), str(tmp_path / "fits/flu.fit.nc"))
    (file := Path("sweeps/sweep.toml")).parent.mkdir()
    file.write_text("seed = 1\nchanges.vaccine = { immunise = 0.5, start = 2024-01-10 }")
    given = ["posterior=../fits/flu.fit.nc", "draws=5", "changes.lockdown.duration=3"]
    here = plan_sweep(load_sweep(file, given)).layout
    Bundle.of(str(file), given).pack(tmp_path / "job.zip", {})
    Path("fits/flu.fit.nc").unlink()
    with zipfile.ZipFile("job.zip") as job:
        job.extractall("head")
    assert planned("head/files/sweeps/submitted.toml").layout == here


@pytest.mark.system
def test_from_the_command_line_to_mlflow_and_on_without_the_fit(cli, shared_ray):
    write_result(tree_of(fit_with({"transmission": evenly(0.03, 0.05)})), "flu.fit.nc")
    Path("options.toml").write_text(
        'posterior = "flu.fit.nc"\ndraws = 20\nseed = 1\nreplicas = 2\n'
        'changes.distancing = { parameter = "contacts", factor = 0.5, start = 2024-01-08 }\n'
        'scenarios = { nothing = [], distancing = ["distancing"] }'
    )
    assert cli("run", "options.toml", "--no-tracking").code == 0
    answer = cli("run", "options.toml", "--set", "draws=40", "--set", "t_max=90")
    assert "Means over 40 draws" in answer.out and "averted" in answer.out, answer.err
    keys = {"posterior": "flu.fit.nc", "draws": 40, "t_max": 90, "seed": 1, "replicas": 2}
    assert_holds(cube := "results/options.zarr", keys | DISTANCING)
    Path("flu.fit.nc").unlink()
    synced = cli("sync", cube, "--json").json
    assert (synced["complete"], synced["written"]) == (80, 0)
    [_, found] = cli("compare", cube, "--json").json["points"]
    assert cli("export", cube, "estimates.csv", "--estimates").code == 0
    for table in ("estimates.csv", *Path("results").rglob("scenarios.csv")):
        assert pd.read_csv(table)["averted_low"][1] == pytest.approx(found["averted_low"])
    [pooled] = Path("results").rglob("pooled.csv")
    assert pd.read_csv(pooled)["draws"].tolist() == [40, 40]
    assert len(cli("summary", cube, "--no-pool", "--json").json["points"]) == 80
    assert cli("report", cube, "page.html").code == 0
    page = Path("page.html").read_text("utf-8")
    assert "Means over 40 draws" in page and "200 samples of the fit flu" in page
