"""Parameters that drift, the reproduction number of a fit, and its chains as ArviZ reads them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm, poisson

import episweep
from episweep import EpisweepError
from episweep.analysis.calibration.result import parameter_rows, tree_of
from episweep.analysis.plots.figures import draw, overview
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.goals.drift import followed_by
from episweep.sweeps.fits.run import problems_of
from episweep.tracking.fits.results import write_result
from tests.shared_data import DATA, needs_data
from tests.sweeps.fits.local import between, fit_here, posed, school
from tests.sweeps.fits.surveillance import SIR, weekly_fit, weekly_outbreak

pytestmark = pytest.mark.filterwarnings("ignore::episweep.EpisweepWarning")
R = "reproduction_number"
COUNTS = [48, 55, 70, 66, 85, 38, 45, 31, 29, 25]
ARRIVALS = {"method": "ode", "parameters": {"k": 50.0}, "initial": {"X": 0}}
ARRIVALS["flows"] = {"arrival": "-> X : k"}
HALVED = {"halt": {"parameter": "k", "factor": 0.5, "start": 5}}
LINEAR = SIR | {"method": "binomial-linear"}


def arrivals(parameters, model=ARRIVALS, observed=None, **keys):
    table = {"values": COUNTS, "match": "arrival", "rise": True} | (observed or {})
    keys |= {"model": model, "seed": 1, "observe": {"cases": table}, "align": {"shift": -1}}
    return keys | {"parameters": parameters, "trials": 4}


def on_a_grid(k, scale, pull, factors):
    """The exact log-likelihood of COUNTS, and the smoothed law of the logarithm on each day."""
    logs = np.linspace(-2, 2, 801)
    sd = scale * np.sqrt((1 - np.exp(-2 * pull)) / (2 * pull) if pull else 1)
    moves = norm.pdf(logs, np.exp(-pull) * logs[:, None], sd) * (logs[1] - logs[0])
    chances = poisson.pmf(np.c_[COUNTS], k * np.c_[factors] * np.exp(logs))
    forward, backward = [(logs == 0) * chances[0]], [np.ones(len(logs))]
    for early, late in zip(chances[1:], chances[:0:-1], strict=True):
        forward.append(forward[-1] @ moves * early)
        backward.insert(0, moves @ (late * backward[0]))
    return np.log(forward[-1].sum()), logs, np.array(forward) * backward / forward[-1].sum()


@pytest.mark.parametrize(("scale", "pull", "changes"), [(0.3, 0, {}), (0.2, 0.7, HALVED)])
def test_the_likelihood_is_that_of_a_grid(scale, pull, changes):
    numbers = {"k_drift_scale": scale, "k_drift_pull": pull}
    definition = arrivals(numbers, **({"changes": changes} if changes else {}))
    found = episweep.likelihood(definition, particles=1000, repeats=4)["log_likelihood"].item()
    factors = [1] * 5 + [0.5 if changes else 1] * 5
    assert found == pytest.approx(on_a_grid(50, scale, pull, factors)[0], abs=0.3)
    assert abs(found - on_a_grid(50, scale, 1 - pull + 3, factors)[0]) > 0.6


def test_courses_are_those_of_a_grid_and_hold_the_changes():
    drifting = {"k": between(10, 99, drift={"scale": 0.2, "pull": 0.1})}
    problem = posed(arrivals(drifting, changes=HALVED))
    goal = problem.goal
    goal = type(goal)(**vars(goal) | {"drift": followed_by(problem, goal.drift)})
    found, _ = goal.observe(problem, [{"k": 50}], 1, 300, 12, drawn=50)
    factors = np.array([1] * 5 + [0.5] * 5)
    drawn = np.log(found["courses"].reshape(-1, 11)[:, 1:] / (50 * factors))
    _, logs, law = on_a_grid(50, 0.2, 0.1, factors)
    assert drawn.mean(axis=0) == pytest.approx(law @ logs, abs=0.03)
    assert drawn.std(axis=0)[1:] == pytest.approx(
        np.sqrt(law @ logs**2 - (law @ logs) ** 2)[1:], 0.2
    )


def test_only_the_named_group_drifts():
    model = ARRIVALS | {"groups": ["a", "b"], "parameters": {"k": [50.0, 50.0]}}

    def log_likelihood(name, group):
        numbers = {f"{name}_drift_scale": 0.3, f"{name}_drift_pull": 0}
        definition = arrivals(numbers, model, {"group": group})
        return episweep.likelihood(definition, particles=400, repeats=3)["log_likelihood"].item()

    assert log_likelihood("k_b", "a") == pytest.approx(poisson.logpmf(COUNTS, 50).sum(), abs=1e-4)
    assert log_likelihood("k_b", "b") == pytest.approx(on_a_grid(50, 0.3, 0, [1] * 10)[0], abs=0.6)


@pytest.mark.parametrize(("name", "declared"), [("transmission", "beta"), ("gamma", "gamma")])
def test_chain_binomial_drifts_as_the_same_declared_model_does(name, declared):
    cases = weekly_outbreak(1)[:6]
    own = {"N": 20_000, "initial": 10, "contacts": 10, "transmission": 0.035, "gamma": 0.2}
    courses = []
    for model, fixed, drifting in (("chain-binomial", own, name), (SIR, {}, declared)):
        numbers = fixed | {f"{drifting}_drift_scale": [0, 0.6], f"{drifting}_drift_pull": 0.1}
        found = episweep.likelihood(weekly_fit(cases, numbers, model), particles=2000, repeats=3)
        courses.append(found["log_likelihood"].values)
    assert courses[0] == pytest.approx(courses[1], abs=0.4)
    assert courses[0][0] - courses[0][1] > 1.5


def test_a_chance_does_not_drift_past_one():
    model = ARRIVALS | {"parameters": {"k": 500, "p": {"default": 0.9, "low": 0, "high": 1}}}
    model |= {"flows": {"arrival": "-> X : k * (1 - p)"}}
    found = episweep.likelihood(
        arrivals({"p_drift_scale": 0.1, "p_drift_pull": 0}, model), particles=300, repeats=3
    )
    assert np.isfinite(found["log_likelihood"])


@pytest.mark.parametrize(
    ("definition", "words"),
    [
        (school({"beta": between(1, 3, drift=True)}), "beta can drift only inside the particle"),
        (weekly_fit(COUNTS, {"beta": between(1, 3, drift=True)}, "sir-ode"), "no particle filter"),
        (
            weekly_fit(COUNTS, {"N": between(99, 999, drift=True)}),
            "N cannot drift. These can: beta",
        ),
        (weekly_fit(COUNTS, {"bta": between(1, 3, drift=True)}), "beta"),
        (arrivals({"k": between(1, 9, drift="yes")}), "k.drift = 'yes' is not allowed"),
        (arrivals({"k": between(1, 9, drift={"sd": 1})}), "like { scale"),
        (arrivals({"k": between(1, 9, drift={"scale": -1})}), "k_drift_scale = -1"),
        (arrivals({"k": between(1, 9)}, derived={"y": "k * X"}), "derived.y: .*X"),
        (arrivals({"k": between(1, 9)}, derived={"y": R}), "derived.y"),
    ],
)
def test_mistakes(definition, words):
    with pytest.raises(EpisweepError, match=words):
        posed(definition)


def test_drift_false_is_no_drift():
    plain, said = (arrivals({"k": between(1, 99, **more)}) for more in ({}, {"drift": False}))
    assert posed(plain).identity == posed(said).identity


def seasonal(seed, weeks=12):
    """Weekly reports of an SIR whose beta swings, and its R(t) by day of the data."""
    rng = np.random.default_rng(seed)
    beta, depth, days = rng.uniform(0.28, 0.36), rng.uniform(0.2, 0.45), rng.uniform(12, 25)
    rate = f"beta * exp(-{depth} * (1 - cos(t / {days}))) * S * I / N"
    start = {"parameters": {"N": 1e6, "beta": beta, "gamma": 0.2}}
    start["initial"] = {"S": "N - 200", "I": 200, "R": 0}
    truth = LINEAR | start | {"flows": SIR["flows"] | {"infection": f"S -> I : {rate}"}}
    time = np.arange(7 * weeks + 1) - 0.5
    course = beta / 0.2 * np.exp(-depth * (1 - np.cos(time / days)))
    return weekly_outbreak(seed, weeks, truth), LINEAR | start, course


@pytest.mark.trial
def test_a_fit_has_its_courses_and_forecasts_with_the_drift(tmp_path):
    cases, model, truth = seasonal(1, 6)
    drifting = {"beta": between(0.1, 1, drift={"scale": 0.06, "pull": 0.02})}
    derived = {"R0": "beta / gamma", "Re": f"{R} * S / N", "stay": "1 / gamma"}
    fit = fit_here(weekly_fit(cases, drifting, model) | {"derived": derived})
    write_result(tree_of(fit), file := str(tmp_path / "a.fit.nc"))
    courses = (fit := episweep.open_fit(file)).drift
    assert [name for name in courses if f"{name}_low" in courses] == ["beta", "R0", "Re", R]
    assert fit.best.keys() == {"beta", "R0", "stay"}
    assert list(courses["date"].to_index()) == list(pd.date_range("2023-12-30", cases.index[-1]))
    assert ((courses[f"{R}_low"] < truth) & (truth < courses[f"{R}_high"])).mean() >= 0.88
    assert courses["R0"].values == pytest.approx(courses[R].values)
    assert 0.9 < courses["Re"][-1] / courses[R][-1] < courses["Re"][0] / courses[R][0] < 1
    assert "drift" in overview(fit)
    assert len(draw(fit, "drift").axes) == 4
    with pytest.raises(EpisweepError, match="a sweep would hold it still"):
        episweep.run({"posterior": fit}, out=tmp_path, tracking=False)
    steady = fit_here(weekly_fit(cases, {"beta": between(0.1, 1)}, model))
    assert steady.drift is None
    widths = [
        np.ptp(np.log(episweep.forecast(each)["cases"].sel(quantile=[0.05, 0.95])[-1].values))
        for each in (file, steady)
    ]
    assert widths[0] > 1.5 * widths[1]


@pytest.mark.trial
def test_the_band_of_a_drifting_fit_covers_r():
    shares = []
    for seed in range(1000, 1012):
        cases, model, truth = seasonal(seed)
        fit = fit_here(weekly_fit(cases, {"beta": between(0.1, 1, drift=True)}, model))
        low, high = fit.drift[f"{R}_low"].values, fit.drift[f"{R}_high"].values
        shares.append(((low < truth) & (truth < high)).mean())
        print(seed, shares[-1], np.median(high - low), np.ptp(truth), flush=True)
    assert np.mean(shares) >= 0.88


@needs_data
def test_the_italy_example_drifts():
    paths = [
        f'observe.{name}.path="{DATA}/italy_dpc_nazionale.csv"' for name in ("cases", "deaths")
    ]
    [problem] = problems_of(FitFile.load(Path(__file__).parents[3] / "examples/italy.toml", paths))
    assert problem.goal.drift.names == ("R0",)


@pytest.fixture(scope="module")
def fit():
    searched = {"beta": between(0.1, 1), "cases_fraction": between(0.05, 1, log=True)}
    definition = weekly_fit(weekly_outbreak(1)[:9], searched, SIR | {"method": "ode"})
    return fit_here(definition | {"derived": {"R0": "beta / gamma"}})


def test_each_sample_names_its_chain_and_draw(fit):
    assert fit.posterior["beta"].dims == ("chain", "draw")
    picked = fit.posterior.sel(chain=fit.samples["chain"], draw=fit.samples["draw"])
    xr.testing.assert_equal(picked, fit.samples)


def test_a_fit_reports_its_reproduction_number(fit):
    reported = fit.reproduction_number, fit.reproduction_number_low, fit.reproduction_number_high
    assert reported == pytest.approx((fit.best["R0"], *fit.intervals["R0"]))
    assert (parameter_rows(fit, 3)[-1][0], fit.summary()[f"{R}_reason"]) == (R, "")
    without = fit_here(arrivals({"k": between(10, 99)}))
    assert without.summary()[R] is None
    assert without.reproduction_number_reason


@pytest.mark.cluster
def test_arviz_agrees_on_the_diagnostics(fit, tmp_path):
    import arviz

    write_result(tree_of(fit), file := str(tmp_path / "a.fit.nc"))
    for given in (fit.posterior, arviz.from_netcdf(file)):
        table = arviz.summary(given, round_to="none")
        assert table["ess_bulk"].min() == pytest.approx(fit.diagnostics["effective_size"], 0.03)
        assert table["r_hat"].max() == pytest.approx(fit.diagnostics["r_hat"], abs=1e-9)
    tails = [
        arviz.ess(fit.posterior, method="tail", prob=p) for p in ((0.05, 0.95), (0.025, 0.975))
    ]
    least = min(each.to_array().min() for each in tails)
    assert least == pytest.approx(fit.diagnostics["tail_effective_size"], 0.03)
