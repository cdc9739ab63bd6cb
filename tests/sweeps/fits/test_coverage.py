"""Long trials: whether fits to reported outbreaks, and their forecasts, hold the truth."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import episweep
from tests.sweeps.fits.local import between, fit_here
from tests.sweeps.fits.surveillance import weekly_fit, weekly_outbreak

pytestmark = pytest.mark.trial

SEEDS = range(1000, 1100)  # none of which served to choose a method


def on_two_cores(trial, *arguments):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return list(pool.map(trial, *arguments))


def covered(fit, truth):
    return [
        fit.intervals[name][0] <= value <= fit.intervals[name][1] for name, value in truth.items()
    ]


def assert_covering(label, rows, names):
    shares = np.mean(rows, axis=0)
    print(
        f"\n{label}, {len(rows)} sets:",
        *(f"{n} {s:.0%}" for n, s in zip(names, shares, strict=True)),
    )
    assert shares.min() >= 0.88


def surveillance(seed):
    warnings.simplefilter("ignore")
    cases, weeks = weekly_outbreak(seed), 6 + seed % 7
    rates = {"beta": between(0.1, 1), "gamma": between(0.05, 0.5)}
    definition = weekly_fit(cases[:weeks], rates, seed=seed, fraction=between(0.05, 1))
    fit = fit_here(definition | {"derived": {"R0": "beta / gamma"}})
    held = covered(fit, {"beta": 0.35, "gamma": 0.2, "cases_fraction": 0.3, "R0": 1.75})
    if fit.samples is None:  # a refusal counts as a miss
        return held, [[False, 20]] * 4
    low, median, high = episweep.forecast(fit)["cases"].sel(quantile=[0.05, 0.5, 0.95]).values.T
    later = cases.values[weeks : weeks + 4]
    return held, np.transpose([(low <= later) & (later <= high), median])


def test_intervals_and_forecasts_of_weekly_reports():
    held, forecasts = zip(*on_two_cores(surveillance, SEEDS), strict=True)
    inside, median = np.concatenate(forecasts).T
    large = inside[median >= 20]
    print(f"\n90% bands: {inside.mean():.1%}; {large.mean():.1%} of {len(large)} at 20 or more")
    assert_covering("Weekly reports", held, ["beta", "gamma", "fraction", "R0"])
    assert inside.mean() >= 0.85 and large.mean() <= 0.96


def from_one_case(seed):
    warnings.simplefilter("ignore")
    fixed, truth = {"initial": 1, "gamma": 0.5}, {"N": 600, "transmission": 0.08}
    C = episweep.simulate("chain-binomial", replicas=20, t_max=45, seed=seed, **fixed, **truth)["C"]
    data = {"values": np.diff(C.values[C[:, -1] > 100][0], prepend=0), "match": "incidence"}
    parameters = fixed | {"N": between(300, 3000), "transmission": between(0.05, 0.3)}
    keys = {"model": "chain-binomial", "trials": 40, "replicas": 20, "seed": seed, "data": data}
    return covered(fit_here(keys | {"parameters": parameters}), truth)


def test_an_outbreak_from_one_case():
    assert_covering("From one case", on_two_cores(from_one_case, SEEDS), ["N", "transmission"])


def with_noise(seed, size):
    warnings.simplefilter("ignore")
    truth, rng = {"transmission": 0.03, "gamma": 0.05}, np.random.default_rng(seed)
    I = episweep.simulate("chain-binomial", **truth, t_max=80, seed=seed)["I"].values[0]
    data = {"values": rng.poisson(I * rng.gamma(size, 1 / size, len(I))), "match": "I"}
    parameters = {"transmission": between(0.01, 0.08), "gamma": between(0.01, 0.2)}
    keys = {"model": "chain-binomial", "trials": 30, "replicas": 20, "seed": seed, "data": data}
    return covered(fit_here(keys | {"parameters": parameters}), truth)


@pytest.mark.parametrize("size", [1e9, 10])
def test_an_outbreak_with_reporting_noise(size):
    rows = on_two_cores(with_noise, SEEDS, [size] * len(SEEDS))
    assert_covering(f"Noise of size {size:g}", rows, ["transmission", "gamma"])


def is_doubted(seed, kind):
    warnings.simplefilter("ignore")
    rng, ode = np.random.default_rng(seed), episweep.simulate("sir-ode", t_max=80)["I"].values[0]
    values = {
        "one outbreak": episweep.simulate("chain-binomial", t_max=80, seed=seed)["I"].values[0],
        "Poisson": rng.poisson(ode),
        "negative binomial": rng.poisson(ode * rng.gamma(10, 0.1, len(ode))),
    }[kind]
    parameters = {"beta": between(0.1, 1), "gamma": between(0.01, 0.3)}
    keys = {"model": "sir-ode", "trials": 10, "seed": seed, "parameters": parameters}
    fit = fit_here(keys | {"data": {"values": values, "match": "I"}})
    return any("residuals are correlated" in note for note in fit.notes)


@pytest.mark.parametrize("kind", ["one outbreak", "Poisson", "negative binomial"])
def test_a_deterministic_fit_to_a_random_outbreak_is_doubted(kind):
    share = np.mean(on_two_cores(is_doubted, SEEDS, [kind] * len(SEEDS)))
    print(f"\n{kind}: {share:.0%} doubted")
    assert share >= 0.9 if kind == "one outbreak" else share <= 0.05
