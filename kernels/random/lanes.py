"""One replica's random numbers in bulk, from streams that the processor advances side by side.

The numbers do not depend on how wide its vectors are.
"""

import numpy as np
from numba import uint64

from episweep.kernels.random.xoshiro import State, word
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.exp_log import log

BATCH = 64  # numbers drawn at once
_LANES = 16
WORDS = 4 * _LANES
_ONE = np.uint64(0x3FF0000000000000)


@helper
def seed_lanes(rng: State, words: np.ndarray) -> State:
    for i in range(WORDS):
        rng, words[i] = word(rng)
    return rng


@helper
def draw_uniforms(words: np.ndarray, out: np.ndarray) -> None:
    """A batch of odd multiples of 2⁻⁵³ in (0, 1)."""
    for first in range(0, BATCH, _LANES):
        for i in range(_LANES):
            a, b, c, d = i, _LANES + i, 2 * _LANES + i, 3 * _LANES + i
            rng, bits = word((words[a], words[b], words[c], words[d]))
            words[a], words[b], words[c], words[d] = rng
            out[first + i] = np.uint64(bits >> uint64(12) | _ONE).view(np.float64) - (1 - 2.0**-53)


@helper
def draw_exponentials(words: np.ndarray, out: np.ndarray) -> None:
    draw_uniforms(words, out)
    for i in range(BATCH):
        out[i] = -log(out[i])
