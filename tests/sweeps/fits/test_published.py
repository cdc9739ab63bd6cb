"""The Brownian paper's fits, and the coverage of the intervals."""

from pathlib import Path

import numpy as np
import pytest

import episweep
from tests.shared_data import DATA, needs_data
from tests.sweeps.fits.local import between, fit_here

ROOT = Path(__file__).parents[3]
INDIA = DATA / "india_states.csv"


@pytest.mark.trial
@needs_data
@pytest.mark.parametrize(
    ("region", "start", "end", "least"),
    [
        ("India", "2020-03-02", "2021-02-11", 0.97),
        ("India", "2021-02-12", "2021-08-17", 0.96),
        ("Andaman and Nicobar Islands", "2020-06-09", "2020-11-29", 0.85),
    ],
)
def test_brownian_matches_indias_waves_and_identifies_little(
    cli, shared_ray, region, start, end, least
):
    data = {"path": INDIA, "region": region, "start": start, "end": end}
    settings = [f"--set=data.{key}={value}" for key, value in data.items()]
    found = cli(
        "fit", ROOT / "examples/india.toml", *settings, "--workers=2", "--no-tracking", "--json"
    ).json
    print(region, start, found["r2"], found["best"], found["intervals"])
    assert found["r2"] >= least
    assert len({"tau", "v", "delta"} & set(found["unidentified"])) >= 2


@pytest.mark.trial
def test_ignoring_the_tail_inflates_the_speed(shared_ray, tmp_path):
    made = episweep.simulate("brownian", tau=1.1, v=0.6, delta=25, replicas=400, t_max=10, seed=5)
    data = {"values": made["I"].mean("replica").to_series(), "match": "I"}

    def fitted(name, delta, trials):
        parameters = {"tau": 1.1, "delta": delta, "v": between(0.3, 2)}
        definition = {"name": name, "model": "brownian", "seed": 1, "trials": trials, "data": data}
        effort = {"parameters": parameters, "uncertainty": {"simulations": 480}}
        found = episweep.fit(definition | effort, out=tmp_path, workers=2, tracking=False)
        print(found.best, found.intervals, found.trade_offs)
        return found

    assert fitted("no-tail", 0, 30).intervals["v"][0] > 0.68
    both = fitted("both", between(0, 50), 60)
    [(first, second, correlation)] = both.trade_offs
    assert (first, second, correlation < 0) == ("delta", "v", True)
    assert both.intervals["v"][0] < 0.6 < both.intervals["v"][1]


def assert_honest(fits, truth):
    """At least 88% cover, with a median width at most twice the central 95% of the estimates."""
    for name, value in truth.items():
        low, high = np.array([found.intervals[name] for found in fits]).T
        spread = np.ptp(np.quantile([found.best[name] for found in fits], [0.025, 0.975]))
        covered, width = np.mean((low <= value) & (value <= high)), np.median(high - low) / spread
        print(f"{name}: {covered:.0%} of {len(fits)} cover; width {width:.2f} of the spread")
        assert covered >= 0.88
        assert width <= 2


@pytest.mark.trial
def test_coverage_of_whole_sir_ode_fits():
    truth = {"beta": 0.45, "gamma": 0.12}
    curve = episweep.simulate("sir-ode", **truth, t_max=60)["I"][0].values
    parameters = {"beta": between(0.1, 1), "gamma": between(0.02, 0.3)}
    definition = {"model": "sir-ode", "trials": 20, "seed": 1, "parameters": parameters}
    noisy = np.random.default_rng(1).poisson(curve, (100, len(curve)))
    assert_honest(
        [fit_here(definition | {"data": {"values": y, "match": "I"}}) for y in noisy], truth
    )


@pytest.mark.trial
def test_coverage_of_chain_binomial_fits():
    truth = {"transmission": 0.03, "gamma": 0.05}
    outbreaks = episweep.simulate("chain-binomial", **truth, replicas=100, t_max=80, seed=2)[
        "I"
    ].values
    parameters = {"transmission": between(0.01, 0.08), "gamma": between(0.01, 0.2)}
    definition = {"model": "chain-binomial", "trials": 60, "parameters": parameters}
    fits = [
        fit_here(definition | {"seed": seed, "data": {"values": outbreak, "match": "I"}})
        for seed, outbreak in enumerate(outbreaks)
    ]
    assert_honest(fits, truth)
