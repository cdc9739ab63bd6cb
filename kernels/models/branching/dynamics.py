"""One count a generation: a sum of Poisson counts is Poisson, and likewise for the other laws."""

import warnings
from typing import Any

import numpy as np

from episweep.kernels.interface.runs import BEFORE, NO_LIMITS, Limits, OneCohort, Removal, Which
from episweep.kernels.models.branching import LARGEST_CAP
from episweep.kernels.random.distributions import binomial, gamma, poisson
from episweep.kernels.random.xoshiro import save_state, seeded
from episweep.kernels.toolkit.compiling import kernel

_SURELY_CAPPED = 2.0 * LARGEST_CAP  # a mean that is millions of deviations above any cap
_I, _R, _C, _R0, _K = range(5)  # the columns of a replica's state


class Generations(OneCohort):
    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray) -> None:
        self._p, self._streams = p, np.array(streams, np.uint64, order="C")
        self.counts, self.now = np.empty((3, len(streams), len(times)), np.int64), BEFORE
        self._state = np.empty((len(streams), 5))
        for column, value in enumerate((p.initial, 0, p.initial, p.R0, p.k)):
            self._state[:, column] = value

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        p = self._p
        _advance(p.pool, p.cap, self._state, self._streams, self.now, until, self.counts)
        self.now = until
        return until

    def level(self, curve: int) -> np.ndarray:
        return self.counts[curve, :, self.now]

    def change(self, p: Any, which: Which) -> None:
        self._state[which, _R0:] = p.R0, p.k

    def remove(self, removal: Removal) -> None:
        cases = self._state[:, _I]
        cases -= removal.count(cases * (self._state[:, _C] < self._p.cap))

    def outputs(self) -> tuple[np.ndarray, ...]:
        capped = self.counts[_C, :, -1] == self._p.cap
        if capped.any():
            warnings.warn(
                f"Some replicas reached cap = {self._p.cap:,} cases. From then on they read as the "
                "cap, which is not a count: see `capped`, or lower t_max.",
                stacklevel=1,
            )
        return *self.counts, capped


@kernel("void(f8, f8, f8[:, ::1], u8[:, ::1], i8, i8, i8[:, :, ::1])")
def _advance(
    pool: float,
    cap: float,
    state: np.ndarray,
    streams: np.ndarray,
    start: int,
    stop: int,
    curves: np.ndarray,
) -> None:
    for replica in range(len(streams)):
        rng, own = seeded(streams[replica]), state[replica]
        I, R, C, R0, k = own[_I], own[_R], own[_C], own[_R0], own[_K]
        for generation in range(start + 1, stop + 1):
            if generation > 0 and cap > C:
                mean = I * R0
                if k > 0 and mean > 0:  # a negative binomial is Poisson with a gamma mean
                    rng, infectiousness = gamma(rng, I * k)
                    mean = infectiousness / k * R0
                if mean > _SURELY_CAPPED:
                    I = cap
                elif I > 0:
                    rng, I = binomial(rng, I * pool, R0 / pool) if pool else poisson(rng, mean)
                I, R, C = (I, C, C + I) if cap > C + I else (cap, cap, cap)
            curves[0, replica, generation] = I
            curves[1, replica, generation] = R
            curves[2, replica, generation] = C
        own[_I], own[_R], own[_C] = I, R, C
        save_state(rng, streams[replica])
