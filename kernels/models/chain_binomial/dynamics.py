"""Two binomial draws a step, whatever the size of the population."""

from typing import Any

import numpy as np

from episweep.kernels.random.distributions import binomial
from episweep.kernels.random.xoshiro import seeded
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exponential import chance_of


def simulate(p: Any, streams: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
    """S, I, R and C by replica and step, and whether each replica ended."""
    curves, ended = np.empty((4, len(streams), steps + 1), np.int64), np.empty(len(streams))
    exposure = p.contacts * p.transmission * p.dt / p.N  # the hazard of one source in one step
    streams = np.require(streams, np.uint64, ["C", "W"])
    lasting = p.sources == "ever-infected" and exposure > 0
    _run(p.N, p.initial, exposure, p.gamma * p.dt, lasting, streams, curves, ended)
    return *curves, ended


@kernel("void(f8, f8, f8, f8, b1, u8[:, ::1], i8[:, :, ::1], f8[::1])")
def _run(
    N: float,
    initial: float,
    exposure: float,
    healing: float,
    lasting: bool,
    streams: np.ndarray,
    curves: np.ndarray,
    ended: np.ndarray,
) -> None:
    recovery = chance_of(healing)
    for replica in range(len(streams)):
        rng = seeded(streams[replica])
        S, I = N - initial, initial
        for step in range(curves.shape[2]):
            sources = N - S if lasting else I
            if step > 0 and sources > 0:
                rng, recovered = binomial(rng, I, recovery) if I > 0 else (rng, 0.0)
                rng, infected = binomial(rng, S, chance_of(exposure * sources))
                S, I = S - infected, (I - recovered) + infected
            curves[0, replica, step] = S
            curves[1, replica, step] = I
            curves[2, replica, step] = N - S - I
            curves[3, replica, step] = N - S
        ended[replica] = I == 0 and not (lasting and 0 < S < N)
