"""xoshiro256++ (Blackman and Vigna) for use inside kernels.

The state is a tuple, so it stays in registers. Each draw returns the new state with its value:
`rng, u = uniform(rng)`. A change to any draw changes the bits of every kernel that uses it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int64, types, uint64

from episweep.kernels.toolkit.compiling import Unsigned, helper, helper_not_inlined, intrinsic
from episweep.kernels.toolkit.exp_log import BITS_OF_ONE, begin_logs, log, twice_atanh
from episweep.kernels.toolkit.intrinsics import rarely
from episweep.kernels.toolkit.vectors import WIDTH, load, repeat, store, view

State = tuple[Unsigned, Unsigned, Unsigned, Unsigned]

COIN_SIDES = 2**32
_LOW_HALF = np.uint64(COIN_SIDES - 1)


@helper
def seeded(words: np.ndarray) -> State:
    """The state for a replica's four stream words."""
    stuck = (words[0] | words[1] | words[2] | words[3]) == 0  # zeros would give zeros for ever
    return words[0] | uint64(stuck), words[1], words[2], words[3]


@helper
def save_state(rng: State, words: np.ndarray) -> None:
    """Store a stream where `seeded` can take it up again."""
    words[0], words[1], words[2], words[3] = rng


@helper
def word(rng: State) -> tuple[State, Unsigned]:
    """64 random bits."""
    a, b, c, d = rng
    total = a + d
    result = (total << uint64(23) | total >> uint64(41)) + a
    c ^= a
    d ^= b
    return (a ^ d, b ^ c, c ^ b << uint64(17), d << uint64(45) | d >> uint64(19)), result


@helper
def uniform(rng: State) -> tuple[State, float]:
    """A multiple of 2⁻⁵³ in [0, 1)."""
    rng, bits = word(rng)
    return rng, float64(int64(bits >> uint64(11))) * 2.0**-53


@helper
def below(rng: State, bound: Unsigned) -> tuple[State, Unsigned]:
    """An unsigned integer in [0, bound), without bias (Lemire's method). `bound` is positive."""
    bound = uint64(bound)
    while True:
        rng, bits = word(rng)
        low = bits * bound
        if low >= bound or low >= (uint64(0) - bound) % bound:
            return rng, _high_product(bits, bound)


@helper
def below_and_coin(rng: State, bound: Unsigned) -> tuple[State, Unsigned, int]:
    """From one word, `below(bound)` for a bound under 2³² and an independent coin for `toss`."""
    bound = uint64(bound)
    rng, bits = word(rng)
    product = (bits >> uint64(32)) * bound
    if rarely(product & _LOW_HALF < bound):
        while product & _LOW_HALF < uint64(COIN_SIDES) % (bound if bound else uint64(1)):
            rng, bits = word(rng)
            product = (bits >> uint64(32)) * bound
    return rng, product >> uint64(32), int64(bits & _LOW_HALF)


@helper
def toss(rng: State, coin: int, winning: int, chance: float) -> tuple[State, bool]:
    """True with the given chance. `winning` is int(chance · COIN_SIDES), best kept in a table.

    A coin is the first 32 bits of a uniform. More are drawn only if those leave the answer open.
    """
    if rarely(coin == winning):
        rng, rest = uniform(rng)
        return rng, rest < chance * COIN_SIDES - winning
    return rng, coin < winning


@helper_not_inlined
def fill_exponential(rng: State, out: np.ndarray) -> State:
    """Fill `out` with positive exponentials of mean 1: −log of an odd multiple of 2⁻⁵³.

    Each round draws a vector of words, begins the logarithms of the one before, and finishes those
    of the one before that. None of the three waits for another, so the processor overlaps them.
    """
    whole = out.size - out.size % WIDTH
    power = ratio = repeat(0.0)
    for start in range(0, whole + 2 * WIDTH, WIDTH):
        if start < whole:
            for lane in range(WIDTH):
                rng, bits = word(rng)
                out[uint64(start + lane)] = view(bits, np.float64)
        if start >= 2 * WIDTH:
            store(out, start - 2 * WIDTH, 0.0 - (power + twice_atanh(ratio)))
        if 0 < start <= whole:
            words = view(load(out, start - WIDTH), np.int64)
            power, ratio = begin_logs(view(words >> 12 | BITS_OF_ONE, np.float64) - (1 - 2.0**-53))
    for i in range(whole, out.size):
        rng, bits = word(rng)
        out[uint64(i)] = -log(float64(int64(bits >> uint64(11)) | 1) * 2.0**-53)
    return rng


@intrinsic
def _high_product(_: Any, a: Any, b: Any) -> Any:
    """The upper 64 bits of a 128-bit product."""

    def generate(_: Any, builder: Any, __: Any, factors: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in factors))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate
