"""The posterior sampler on known targets, its diagnostics, and the scores of forecasts."""

import numpy as np
import pytest
from scipy.signal import lfilter

from episweep.analysis.calibration.particle_mcmc import (
    Chains,
    Sampler,
    effective_size,
    r_hat,
    tail_effective_size,
)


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
    chains = sampled(200_000)
    x, y = chains.units.reshape(-1, 2).T
    assert chains.has_converged and 256 <= chains.particles <= 1024
    # Over 30 seeds, each end has a standard deviation of 0.011.
    assert np.quantile(x, [0.025, 0.5, 0.975]) == pytest.approx([0.243, 0.4, 0.557], abs=0.033)
    assert np.std(y - 4 * (x - 0.4) ** 2) == pytest.approx(0.01, rel=0.12)


def test_too_small_a_budget_does_not_pass_for_convergence():
    assert not sampled(1000).has_converged


def test_diagnostics_know_slow_and_stuck_chains():
    draws = lfilter([1], [1, -0.8], np.random.default_rng(1).standard_normal((1000, 16)), axis=0)
    assert effective_size(draws) == pytest.approx(draws.size / 9, rel=0.2) and r_hat(draws) < 1.02
    draws[:, 0] = 4
    assert r_hat(draws) > 1.05 and effective_size(draws) < 400


def chains_of(draws):
    figures = effective_size(draws), tail_effective_size(draws), r_hat(draws)
    return Chains(draws[..., None], np.zeros(draws.shape), *figures, 1, 0, draws.size)


def flawed(flaw):
    draws = np.random.default_rng(1).standard_normal((1000, 8))
    if flaw == "shifted":
        draws[:, 0] += 0.6
    elif flaw == "wide":
        draws[:, 0] *= 1.8
    elif flaw == "drifting":
        draws += np.linspace(-0.4, 0.4, 1000)[:, None]
    elif flaw == "held in a tail":
        draws[np.arange(1000) % 500 < 28] += 6
    elif flaw == "slow":
        draws = np.exp(lfilter([1], [1, -0.7], draws, axis=0))
    return draws


ARVIZ = {  # bulk, tails and R-hat in ArviZ 0.23
    "none": (7887, 8028, 0.99989),
    "slow": (1313, 2559, 1.00379),
    "shifted": (370, 6137, 1.02170),
    "wide": (7531, 430, 1.03003),
    "drifting": (306, 6093, 1.02073),
    "held in a tail": (1102, 324, 0.99968),
}


@pytest.mark.parametrize("flaw", ARVIZ)
def test_diagnostics_have_the_values_of_arviz(flaw):
    chains, (*sizes, worst) = chains_of(flawed(flaw)), ARVIZ[flaw]
    assert [chains.effective_size, chains.tail_effective_size] == pytest.approx(sizes, rel=0.03)
    assert chains.r_hat == pytest.approx(worst, abs=1e-5)
    assert chains.has_converged == (flaw in ("none", "slow"))


def test_thinning_takes_from_every_chain_all_along():
    step, chain = np.indices((2000, 8))
    kept = Chains(np.stack([step, chain], -1), step, 1e4, 1e4, 1, 1, 0, 0).thinned(2000)
    assert np.histogram2d(*kept, bins=(10, 8))[0] == pytest.approx(25, abs=1)
