"""Two binomial draws a step, whatever the size of the population."""

from typing import Any

import numpy as np

from episweep.kernels.interface.runs import BEFORE, NO_LIMITS, Limits, Particles, Removal, Which
from episweep.kernels.random.distributions import binomial
from episweep.kernels.random.xoshiro import save_state, seeded
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exp_log import chance_of

_S, _I, _C, _EXPOSURE, _HEALING = range(5)  # the columns of a replica's state


class Chains(Particles):
    """With empty `times` it records nothing, as the particle filter needs."""

    def __init__(self, p: Any, streams: np.ndarray, times: np.ndarray) -> None:
        self._p, self._streams = p, np.array(streams, np.uint64, order="C")
        self.counts, self.now = np.empty((4, len(streams), len(times)), np.int64), BEFORE
        self._ended = np.empty(len(streams))
        self._state = np.empty((len(streams), 5))
        for column, value in enumerate((p.N - p.initial, p.initial, p.initial, *_hazards(p))):
            self._state[:, column] = value
        self._people = np.full(len(streams), p.N, float)

    def advance(self, until: int, limits: Limits = NO_LIMITS) -> int:
        rules = self._people, self._p.sources == "ever-infected"
        _advance(*rules, self._state, self._streams, self.now, until, self.counts, self._ended)
        self.now = until
        return until

    def level(self, curve: int, group: int | None = None) -> np.ndarray:
        S, I, C = self._state.T[:3]
        return self._p.N - S - I if curve == 2 else (S, I, S, C)[curve]

    def resample(self, parents: np.ndarray) -> None:
        self._state = self._state[parents]

    def change(self, p: Any, which: Which) -> None:
        self._state[which, _EXPOSURE:] = _hazards(p)

    def multiply(self, parameter: str, factors: np.ndarray) -> None:
        self._state[:, _HEALING if parameter == "gamma" else _EXPOSURE] *= factors

    def remove(self, removal: Removal) -> None:
        people = self._state[:, _S if removal.action == "immunise" else _I]
        people -= removal.count(people)

    def outputs(self) -> tuple[np.ndarray, ...]:
        return *self.counts, self._ended


def _hazards(p: Any) -> tuple[float, float]:
    """The hazards in one step: of infection by one source, and of recovery."""
    return p.contacts * p.transmission * p.dt / p.N, p.gamma * p.dt


@kernel("void(f8[::1], b1, f8[:, ::1], u8[:, ::1], i8, i8, i8[:, :, ::1], f8[::1])")
def _advance(
    people: np.ndarray,
    ever_infected: bool,
    state: np.ndarray,
    streams: np.ndarray,
    start: int,
    stop: int,
    curves: np.ndarray,
    ended: np.ndarray,
) -> None:
    for replica in range(len(streams)):
        rng, own, N = seeded(streams[replica]), state[replica], people[replica]
        S, I, C, exposure = own[_S], own[_I], own[_C], own[_EXPOSURE]
        recovery, lasting = chance_of(own[_HEALING]), ever_infected and exposure > 0
        for step in range(start + 1, stop + 1):
            sources = C if lasting else I
            if step > 0 and sources > 0:
                # First, so that it is computed while the processor waits for the recoveries.
                infection = chance_of(exposure * sources)
                rng, recovered = binomial(rng, I, recovery) if I > 0 else (rng, 0.0)
                rng, infected = binomial(rng, S, infection)
                S, I, C = S - infected, (I - recovered) + infected, C + infected
            if not curves.size:
                continue
            curves[0, replica, step] = S
            curves[1, replica, step] = I
            curves[2, replica, step] = N - S - I
            curves[3, replica, step] = C
        own[_S], own[_I], own[_C] = S, I, C
        ended[replica] = I == 0 and not (lasting and S > 0 and C > 0)
        save_state(rng, streams[replica])
