"""The one solution that all replicas share, pieced together between changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from episweep.kernels.interface.runs import ALL, NO_LIMITS, Limits, Removal, Run, Which
from episweep.kernels.models.sir_ode import solver
from episweep.kernels.models.sir_ode.solver import IMMUNE, PEAK, PEAK_TIME, PRESENT

_S, _I, _R = range(PRESENT, PRESENT + 3)


class Solution(Run):
    def __init__(self, p: Any, replicas: int, times: np.ndarray) -> None:
        self._p, self._replicas, self._times = p, replicas, np.require(times, float, ["C", "W"])
        self._curves, self._state = np.empty((4, len(times))), np.zeros(solver.ROOM)
        self._state[PRESENT : PRESENT + 4] = p.N - p.initial, p.initial, 0, p.initial
        self._now, self._is_new, self._peak = 0.0, True, (-1.0, 0.0)

    def cohorts(self) -> Iterator[slice]:
        self.advance(0.0)
        yield ALL

    def unchanged(self, end: float) -> tuple[np.ndarray, ...]:
        self.advance(end)
        return self.outputs()

    def advance(self, until: float, limits: Limits = NO_LIMITS) -> float:
        p, span = self._p, (self._is_new, self._now, until)
        solver.advance(p.beta, p.gamma, p.N, self._state, *span, self._times, self._curves)
        self._now, self._is_new = until, False
        return until

    def level(self, curve: int) -> np.ndarray:
        return self._state[PRESENT + curve].repeat(self._replicas)

    def change(self, p: Any, which: Which) -> None:
        self._p, self._peak, self._is_new = p, self._highest(), True

    def remove(self, removal: Removal) -> None:
        source = _S if removal.action == "immunise" else _I
        removed = removal.share * self._state[source]
        self._state[[source, _R, IMMUNE]] += -removed, removed, removed * (source == _S)
        self.change(self._p, ALL)

    def outputs(self) -> tuple[np.ndarray, ...]:
        p, curves, (peak, peak_time) = self._p, self._curves, self._highest()
        ended = curves[1, -1] <= min(1, p.initial) / 2
        summaries = np.array([[peak / p.N], [peak_time], [ended]])
        return *curves[:, None].repeat(self._replicas, 1), *summaries.repeat(self._replicas, 1)

    def _highest(self) -> tuple[float, float]:
        latest = self._state[PEAK], self._state[PEAK_TIME]
        return latest if latest[0] > self._peak[0] else self._peak
