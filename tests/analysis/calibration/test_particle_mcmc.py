"""The posterior sampler on known targets, its diagnostics, and the scores of forecasts."""

import numpy as np
import pytest
from scipy.signal import lfilter

from episweep.analysis.calibration.losses import flat_baseline, weighted_interval_score
from episweep.analysis.calibration.particle_mcmc import Sampler, effective_size, r_hat


def banana(units):
    x, y = units.T
    return -0.5 * ((x - 0.4) / 0.08) ** 2 - 0.5 * ((y - 0.2 - 4 * (x - 0.4) ** 2) / 0.01) ** 2


def sampled(budget):
    rng = np.random.default_rng(1)

    def estimate(units, particles):
        sd = 30 / np.sqrt(particles) * (0.5 + units[:, 0])  # unbiased, but noisier to the right
        return banana(units) + rng.normal(-(sd**2) / 2, sd)

    return Sampler(estimate, 2, (16, 4096), budget, rng).sample()


def test_a_curved_ridge_is_sampled_from_noisy_estimates():
    chains = sampled(60_000)
    x, y = chains.units.reshape(-1, 2).T
    assert chains.has_converged and 256 <= chains.particles <= 1024
    assert np.quantile(x, [0.025, 0.5, 0.975]) == pytest.approx([0.243, 0.4, 0.557], abs=0.025)
    assert np.std(y - 4 * (x - 0.4) ** 2) == pytest.approx(0.01, rel=0.12)


def test_too_small_a_budget_does_not_pass_for_convergence():
    assert not sampled(1000).has_converged


def test_diagnostics_know_slow_and_stuck_chains():
    draws = lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((1000, 16)), axis=0)
    assert effective_size(draws) == pytest.approx(draws.size / 9, rel=0.2) and r_hat(draws) < 1.02
    draws[:, 0] = 4
    assert r_hat(draws) > 1.05 and effective_size(draws) < 400


def test_the_weighted_interval_score_has_its_published_values():
    quantiles = np.array([[-1, 0, 1, 2, 3], [-2, 1, 2, 2, 4], [-2, 0, 3, 3, 4]])
    found = weighted_interval_score(quantiles, [1, -15, 22], np.array([0.1, 0.25, 0.5, 0.75, 0.9]))
    assert found == pytest.approx([0.36, 15.34, 19.14])


def test_the_baseline_is_flat_widens_and_stays_above_zero():
    found = flat_baseline(np.array([9.0, 3, 8, 4, 10]), 3, np.random.default_rng(1))
    assert (
        found[:, 11].tolist() == [10] * 3 and (np.diff(found[:, -1]) > 0).all() and found.min() == 0
    )
