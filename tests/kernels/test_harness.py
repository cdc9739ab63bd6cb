"""The harness passes a right kernel and rejects wrong ones."""

import numpy as np
import pytest
from scipy import stats

from tests.kernels import harness

REPLICAS = 5000
WRONG = {
    "rate 10% off": lambda rng: rng.binomial(20, 0.33, REPLICAS),
    "right mean, wrong spread": lambda rng: rng.poisson(6, REPLICAS),
    "one stream for all": lambda rng: np.full(REPLICAS, rng.binomial(20, 0.3)),
}


def right(rng):
    return rng.binomial(20, 0.3, REPLICAS)


def against_twin(cases):
    harness.assert_same_law({"cases": cases}, {"cases": right(np.random.default_rng(0))}, [])


def against_law(cases):
    harness.assert_exact_law({"cases": (cases, stats.binom.pmf(np.arange(21), 20, 0.3))})


def against_reference(cases):
    harness.assert_reference_means({"cases": (cases, 6, 4.2**0.5, 10**6)})


@pytest.mark.parametrize("check", [against_twin, against_law, against_reference])
def test_a_right_kernel_passes(check):
    for seed in range(1, 11):
        check(right(np.random.default_rng(seed)))


@pytest.mark.parametrize("check", [against_twin, against_law])
@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_kernel_fails(check, fault):
    with pytest.raises(harness.Disagreement):
        check(WRONG[fault](np.random.default_rng(1)))


@pytest.mark.parametrize("cases", [np.full(100, 8.0), np.full(100, np.nan)])
def test_a_wrong_or_missing_mean_fails(cases):
    with pytest.raises(harness.Disagreement):
        against_reference(cases)
