"""Binomial draws for many replicas side by side, in loops that the compiler vectorises.

Each lane has its own stream, and takes from it only what its own draw needs. So its numbers do not
depend on the other lanes, nor on how many of them the processor handles at once.
"""

import numpy as np
from numba import uint64

from episweep.kernels.random.distributions import binomial
from episweep.kernels.random.xoshiro import word
from episweep.kernels.toolkit import LANES
from episweep.kernels.toolkit.compiling import helper
from episweep.kernels.toolkit.exponential import chance_of, decay, odds_of

ROOM = 6 * LANES
# Parts of one work array: with fixed offsets, the compiler can see that they do not overlap.
TRIALS, HAZARD, COUNT, _REST, _TERM, _ODDS = range(0, ROOM, LANES)

_INVERT_BELOW = 64.0  # trials · hazard; this steers speed and the bits
_TERMS_A_PASS, _MOST_TERMS = 4, 160
_RECIPROCALS = 1 / np.maximum(np.arange(_MOST_TERMS + _TERMS_A_PASS + 1), 1)
_ONE = np.uint64(0x3FF0000000000000)


@helper
def binomials(streams: np.ndarray, work: np.ndarray, lanes: int) -> None:
    """The COUNT of successes in each lane's TRIALS, at the chance 1 − exp(−HAZARD).

    `streams` holds the first word of every lane, then the second, and so on.
    """
    small = large = 0
    for i in range(lanes):
        mean = work[TRIALS + i] * work[HAZARD + i]
        work[COUNT + i] = 0.0
        small += (mean > 0) & (mean < _INVERT_BELOW)
        large += mean >= _INVERT_BELOW
    if small:
        large += _invert(streams, work, lanes)
    for i in range(lanes * (large > 0)):
        trials, hazard = work[TRIALS + i], work[HAZARD + i]
        if trials * hazard >= _INVERT_BELOW or (small and work[_REST + i] >= 0):
            rng, work[COUNT + i] = binomial(_stream(streams, i), trials, chance_of(hazard))
            _keep(rng, streams, i)


@helper
def _invert(streams: np.ndarray, work: np.ndarray, lanes: int) -> int:
    """Subtracts term after term from a uniform. Returns how many lanes rounding left open."""
    pending = 0
    for i in range(lanes):
        hazard = work[HAZARD + i]
        mean = work[TRIALS + i] * hazard
        is_small = (mean > 0) & (mean < _INVERT_BELOW)
        old = _stream(streams, i)
        new, bits = word(old)
        mask = uint64(0) - uint64(is_small)
        for k in range(4):
            streams[k * LANES + i] = (new[k] & mask) | (old[k] & ~mask)
        u = np.uint64((bits >> uint64(12)) | _ONE).view(np.float64) - 1.0
        none = decay(min(mean, _INVERT_BELOW))
        work[_REST + i] = rest = u - none if is_small else -1.0
        work[_TERM + i] = none if rest >= 0 else 0.0
        pending += rest >= 0
    for i in range(lanes * (pending > 0)):
        work[_ODDS + i] = odds_of(min(work[HAZARD + i], _INVERT_BELOW))
    done = 0
    while pending and done < _MOST_TERMS:
        pending = 0
        for i in range(lanes):
            rest, term, count = work[_REST + i], work[_TERM + i], work[COUNT + i]
            odds, left = work[_ODDS + i], work[TRIALS + i] - done
            for k in range(_TERMS_A_PASS):
                count += 1.0 if rest >= 0 else 0.0
                term *= (left - k) * (odds * _RECIPROCALS[uint64(done + k + 1)])
                rest -= term
            work[_REST + i], work[COUNT + i] = rest, count
            work[_TERM + i] = term if rest >= 0 else 0.0  # subnormal numbers would be slow
            pending += rest >= 0
        done += _TERMS_A_PASS
    return pending


@helper
def _stream(streams: np.ndarray, i: int) -> tuple[int, int, int, int]:
    return streams[i], streams[LANES + i], streams[2 * LANES + i], streams[3 * LANES + i]


@helper
def _keep(rng: tuple[int, int, int, int], streams: np.ndarray, i: int) -> None:
    streams[i], streams[LANES + i], streams[2 * LANES + i], streams[3 * LANES + i] = rng
