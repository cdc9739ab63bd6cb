"""Draws whom an immunisation or an isolation takes.

It has a stream of its own. So it leaves a kernel's draws alone, and scenarios take the same people.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from episweep.kernels.random.distributions import binomial
from episweep.kernels.random.xoshiro import keep, seeded, uniform
from episweep.kernels.toolkit.compiling import kernel


class Lottery:
    def __init__(self, streams: np.ndarray, is_deterministic: bool) -> None:
        self._streams, self.is_deterministic = streams, is_deterministic

    @cached_property
    def words(self) -> np.ndarray:
        """The replicas' streams after SplitMix64's mixing."""
        words = np.array(self._streams, np.uint64, order="C")
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
        return words


@dataclass
class Draw:
    """A removal, for the replicas of a cohort and the groups in `whom`."""

    action: str
    share: float
    sources: tuple[str, ...]
    target: str
    whom: np.ndarray
    lottery: Lottery

    def pick(self, eligible: np.ndarray) -> np.ndarray:
        chosen = np.empty(eligible.shape, bool)
        _pick(self.lottery.words[0], self.share, chosen.ravel())
        return chosen & eligible

    def count(self, people: np.ndarray) -> np.ndarray:
        removed = np.multiply(people.reshape(len(people), -1), self.whom, order="C")
        if self.lottery.is_deterministic:
            removed *= self.share
        else:
            _thin(self.lottery.words, self.share, removed)
        return removed.reshape(people.shape)


@kernel("void(u8[::1], f8, b1[::1])")
def _pick(stream: np.ndarray, share: float, chosen: np.ndarray) -> None:
    rng = seeded(stream)
    for i in range(chosen.size):
        rng, u = uniform(rng)
        chosen[i] = u < share
    keep(rng, stream)


@kernel("void(u8[:, ::1], f8, f8[:, ::1])")
def _thin(streams: np.ndarray, share: float, people: np.ndarray) -> None:
    for replica in range(len(people)):
        rng = seeded(streams[replica])
        for group in range(people.shape[1]):
            if people[replica, group] > 0:
                rng, people[replica, group] = binomial(rng, people[replica, group], share)
        keep(rng, streams[replica])
