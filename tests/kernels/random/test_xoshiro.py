"""The inline generator and logarithms, against plain Python."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from episweep.kernels.random import xoshiro
from episweep.kernels.random.streams import replica_streams
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exp_log import hazard, log

SEED = replica_streams(1, np.arange(1))[0]


@kernel("void(u8[::1], u8, u8[:, ::1], f8[:, ::1])")
def _draw(seed, bound, integers, reals):
    rng = xoshiro.seeded(seed)
    for i in range(integers.shape[1]):
        rng, integers[0, i] = xoshiro.word(rng)
    for i in range(integers.shape[1]):
        rng, integers[1, i] = xoshiro.below(rng, bound)
        rng, integers[2, i], integers[3, i] = xoshiro.below_and_coin(rng, 3 * 2**30)
        rng, integers[4, i] = xoshiro.toss(rng, 5, 5, 5.25 / xoshiro.COIN_SIDES)
        rng, reals[0, i] = xoshiro.uniform(rng)
    xoshiro.fill_exponential(rng, reals[1])


@kernel("UniTuple(f8, 2)(f8)")
def _logarithms(x):
    return log(x), hazard(x)


def draw(seed=SEED, bound=1, size=30_000):
    integers, reals = np.empty((5, size), np.uint64), np.empty((2, size))
    _draw(np.array(seed, np.uint64), np.uint64(bound), integers, reals)
    names = ["word", "below", "pick", "coin", "tie", "uniform", "exponential"]
    return dict(zip(names, [*integers, *reals], strict=True))


def plain_words(s):
    def rotated(x, by):
        return (x << by | x >> 64 - by) % 2**64

    while True:
        yield (rotated((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64
        shifted = (s[1] << 17) % 2**64
        for target, source in [(2, 0), (3, 1), (1, 2), (0, 3)]:
            s[target] ^= s[source]
        s[2] ^= shifted
        s[3] = rotated(s[3], 45)


def test_words():
    assert draw([1, 2, 3, 4], size=3)["word"].tolist() == [41943041, 58720359, 3588806011781223]
    plain = plain_words(SEED.tolist())
    assert draw(size=500)["word"].tolist() == [next(plain) for _ in range(500)]


def test_a_seed_of_zeros_is_not_stuck():
    assert len(set(draw([0] * 4, size=100)["word"])) > 90


@pytest.mark.parametrize(("name", "bound"), [("below", 3), ("below", 3 * 2**62), ("pick", 3 << 30)])
def test_bounded_integers_are_unbiased(name, bound):
    # Without rejection, the large bounds would give one remainder half of the draws.
    values = draw(bound=bound)[name]
    assert values.max() < bound
    for thirds in (values % 3, values // (bound // 3)):
        assert stats.chisquare(np.bincount(thirds.astype(int), minlength=3)).pvalue > 1e-4


def test_continuous_laws():
    draws = draw()
    assert stats.kstest(draws["uniform"], "uniform").pvalue > 1e-4
    assert stats.kstest(draws["coin"] / xoshiro.COIN_SIDES, "uniform").pvalue > 1e-4
    assert stats.kstest(draws["exponential"], "expon").pvalue > 1e-4


def test_a_tied_coin_is_settled_by_more_bits():
    ties = draw()["tie"]
    assert stats.binomtest(int(ties.sum()), len(ties), 0.25).pvalue > 1e-4


def test_logarithms():
    x = np.r_[np.geomspace(1e-300, 0.5), np.linspace(0.01, 0.99, 999), 1 - np.geomspace(2e-16, 0.1)]
    expected = np.transpose([np.log(x), -np.log1p(-x)])
    np.testing.assert_allclose([_logarithms(value) for value in x], expected, rtol=1e-15)
    assert _logarithms(1.0) == (0, np.inf)


@kernel("void(u8[::1], f8[::1])")
def _exponentials(stream, out):
    xoshiro.save_state(xoshiro.fill_exponential(xoshiro.seeded(stream), out), stream)


@given(st.lists(st.integers(1, 2**64 - 1), min_size=4, max_size=4), st.integers(0, 50))
def test_exponentials_in_bulk_have_the_bits_of_single_ones(seed, size):
    stream, found = np.array(seed, np.uint64), np.zeros(size + 1)
    _exponentials(stream, found[:size])
    words = plain_words(seed)
    single = [-_logarithms((next(words) >> 11 | 1) / 2**53)[0] for _ in range(size)]
    assert found.tolist() == [*single, 0]
    assert next(plain_words(stream.tolist())) == next(words)
