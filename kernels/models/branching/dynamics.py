"""One draw a generation: a sum of Poisson counts is Poisson, and likewise for binomial ones."""

from typing import Any

import numpy as np

from episweep.kernels.models.branching import LARGEST_CAP
from episweep.kernels.random.distributions import binomial, poisson
from episweep.kernels.random.xoshiro import seeded
from episweep.kernels.toolkit.compiling import kernel

_SURELY_CAPPED = 2.0 * LARGEST_CAP  # a mean that is millions of deviations above any cap


def simulate(p: Any, streams: np.ndarray, generations: int) -> np.ndarray:
    """I, R and C by replica and generation."""
    curves = np.empty((3, len(streams), generations + 1), np.int64)
    _run(p.R0, p.pool, p.initial, p.cap, np.require(streams, np.uint64, ["C", "W"]), curves)
    return curves


@kernel("void(f8, f8, f8, f8, u8[:, ::1], i8[:, :, ::1])")
def _run(
    R0: float, pool: float, initial: float, cap: float, streams: np.ndarray, curves: np.ndarray
) -> None:
    for replica in range(len(streams)):
        rng = seeded(streams[replica])
        I, R, C = initial, 0.0, initial
        for generation in range(curves.shape[2]):
            if generation > 0 and cap > C:
                if I * R0 > _SURELY_CAPPED:
                    I = cap
                elif I > 0:
                    rng, I = binomial(rng, I * pool, R0 / pool) if pool else poisson(rng, I * R0)
                I, R, C = (I, C, C + I) if cap > C + I else (cap, cap, cap)
            curves[0, replica, generation] = I
            curves[1, replica, generation] = R
            curves[2, replica, generation] = C
