import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from episweep.kernels.random.distributions import binomial, gamma, normal_bounds, poisson
from episweep.kernels.random.streams import replica_streams
from episweep.kernels.random.xoshiro import seeded
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exp_log import chance_of, decay
from tests.kernels.harness import Disagreement, assert_exact_law

BINOMIALS = [
    *[(1, 0.3), (5, 0.9), (31, 0.5), (32, 0.5), (33, 0.51), (100, 0.31), (1000, 0.0159)],
    *[(1000, 0.016), (1000, 0.96), (10**4, 0.2), (8e9, 1e-12), (8e9, 1e-9), (8e9, 1e-8)],
    *[(8e9, 0.4), (8e9, 1 - 1e-8), (2**53, 0.5), (2**53, 1e-3), (1e25, 1e-23)],
]
MEANS = [1e-3, 0.7, 8, 15.9, 16, 17.5, 100, 5000.3, 1e9, 2e15]


@kernel("void(u8[::1], f8, f8, f8[::1])")
def _fill(words, n, p, out):
    rng = seeded(words)
    for i in range(len(out)):
        rng, out[i] = binomial(rng, n, p) if n >= 0 else poisson(rng, p)


@kernel("void(u8[::1], f8, f8[::1])")
def _fill_with_gamma(words, shape, out):
    rng = seeded(words)
    for i in range(len(out)):
        rng, out[i] = gamma(rng, shape)


@kernel("UniTuple(f8, 2)(f8)")
def _exponentials(x):
    return decay(x), chance_of(x)


def draws(n, p, size):
    out = np.empty(size)
    _fill(replica_streams(7, np.arange(1))[0], n, p, out)
    return out


def binned(values, law):
    """In 200 bins over ±6 deviations, or one for each count where those are fewer."""
    edges = np.unique(np.floor(law.mean() + law.std() * np.linspace(-6, 6, 200)))
    if law.std() > 1e6:  # scipy's distribution functions fail here; the skewness is under 1e-6
        law = stats.norm(law.mean() - 0.5, law.std())
    return np.searchsorted(edges, values), np.diff([0, *law.cdf(edges), 1])


def binomial_law(n, p):
    return stats.binom(n, p) if n < 1e20 else stats.poisson(n * p)


@pytest.mark.parametrize("size", [200_000, pytest.param(10**7, marks=pytest.mark.trial)])
def test_draws_have_scipys_laws(size):
    cases = {f"{n}, {p}": binned(draws(n, p, size), binomial_law(n, p)) for n, p in BINOMIALS}
    cases |= {mean: binned(draws(-1, mean, size), stats.poisson(mean)) for mean in MEANS}
    assert_exact_law(cases)


def test_a_rounded_normal_law_is_rejected():
    values = np.random.default_rng(1).normal(100, 10, 200_000).round()
    with pytest.raises(Disagreement):
        assert_exact_law({"normal": binned(values, stats.poisson(100))})


def test_the_last_digit_of_a_vast_count_is_uniform():
    vast = {"binomial": draws(2**53, 0.5, 20_000), "poisson": draws(-1, 2e15, 20_000)}
    assert_exact_law({k: (v.astype(np.int64) % 8, np.full(8, 1 / 8)) for k, v in vast.items()})


@given(st.floats(16, 1e4), st.floats(1e-4, 0.5))
def test_the_normal_bounds_enclose_the_binomial_law(mean, p):
    n = np.ceil(mean / p)
    mode, variance = np.floor((n + 1) * p), n * p * (1 - p)
    shifts = np.unique(np.r_[-4:5, np.round(np.linspace(-5, 5, 41) * variance**0.5)])
    shifts = shifts[(shifts >= -mode) & (shifts <= n - mode)]
    exact = np.log(stats.binom.pmf(mode + shifts, n, p) / stats.binom.pmf(mode, n, p))
    normal, error = np.transpose([normal_bounds.py_func(abs(d), variance) for d in shifts])
    assert (abs(exact - normal) <= error + 1e-9).all()


@given(st.integers(0, 2**53), st.floats(0, 1))
def test_a_binomial_count_is_whole_and_possible(n, p):
    values = draws(n, p, 50)
    assert ((values >= 0) & (values <= n) & (values % 1 == 0)).all()


def test_certain_outcomes():
    assert not np.any([draws(10**12, 0, 9), draws(0, 0.4, 9), draws(-1, 0, 9)])
    assert (draws(10**12, 1, 9) == 10**12).all()


def test_exponentials_are_good_to_a_few_last_places():
    x = np.r_[0, np.geomspace(1e-300, 700, 300), np.linspace(0, 5, 1000)]
    found = np.transpose([_exponentials(value) for value in x])
    np.testing.assert_allclose(found, [np.exp(-x), -np.expm1(-x)], rtol=1e-15)
    assert _exponentials(np.inf) == (0, 1)


@pytest.mark.parametrize("shape", [0.02, 0.5, 1, 2.5, 300, 1e5, 1e15])
def test_gamma_has_its_law_and_not_that_of_a_nearby_shape(shape):
    def check(shape):
        law = stats.gamma(shape) if shape < 1e9 else stats.norm(shape, shape**0.5)
        bins = law.ppf(np.arange(1, 100) / 100).searchsorted(values)
        assert_exact_law({"percentile": (bins, np.full(100, 0.01))})

    _fill_with_gamma(replica_streams(7, np.arange(1))[0], shape, values := np.empty(400_000))
    check(shape)
    with pytest.raises(Disagreement):
        check(shape + 0.03 * min(shape, shape**0.5))
