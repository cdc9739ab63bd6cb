"""Parameters whose logarithms wander inside the particle filter, each particle's in its own way."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.kernels.changes.controller import Controller
from episweep.kernels.changes.timeline import Timeline
from episweep.kernels.filtering.series import Drift
from episweep.kernels.interface.runs import Particles, Which
from episweep.kernels.toolkit.compiling import kernel
from episweep.kernels.toolkit.exp_log import decay

_FARTHEST = math.log(1000)  # from the fitted value


class DriftingController(Controller):
    """It also pauses on the days of the drift. That is a factor on whatever the changes set."""

    def __init__(
        self,
        drift: Drift,
        values: Mapping[str, Any],
        times: np.ndarray,
        timeline: Timeline,
        run: Particles,
        streams: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """`times` are the model's, on the drift's days."""
        super().__init__(timeline, run, streams)
        self._drift, self._particles, self._rng = drift, run, rng
        self._pauses = [(timeline.clock_at(time), time > 0) for time in times[::-1].tolist()]
        self._laws = [(*drift.law(name, values), self._highest(name)) for name in drift.names]
        self._logs = np.zeros((len(drift.names), len(streams)))
        self._factors, self._ratios = np.ones_like(self._logs), np.empty(len(streams))
        self._history: list[tuple[np.ndarray | None, Any]] = []
        """If anything is followed: the parents of a resampling, or else what held on a day."""

    def advance(self, until: float) -> None:
        self._drift_until(until)
        super().advance(until)

    def resample(self, parents: np.ndarray) -> None:
        super().resample(parents)
        self._logs, self._factors = (a.take(parents, axis=1) for a in (self._logs, self._factors))
        if self._drift.followed:
            self._history.append((parents, None))

    def courses(self, chosen: np.ndarray) -> np.ndarray | None:
        """What is followed, along the ancestry of these particles: by particle, name and day."""
        if not self._drift.followed:
            return None
        self._drift_until(math.inf)
        days = []
        for parents, held in reversed(self._history):
            if parents is None:
                days.append(held[:, chosen])
            else:
                chosen = parents[chosen]
        return np.transpose(days[::-1])

    def _change(self, p: Any, which: Which) -> None:
        super()._change(p, which)
        for name, factors in zip(self._drift.names, self._factors, strict=True):
            self._ratios[:] = 1
            self._ratios[which] = factors[which]
            self._particles.multiply(name, self._ratios)

    def _drift_until(self, until: float) -> None:
        """A move at `until` itself waits, so that copies of one particle move differently."""
        while self._pauses and self._pauses[-1][0] < until:
            clock, has_begun = self._pauses.pop()
            super().advance(clock)
            if self._drift.followed:
                self._history.append(
                    (None, np.array(list(map(self._now_of, self._drift.followed))))
                )
            for k, name in enumerate(self._drift.names if has_begun else ()):
                self._rng.standard_normal(out=self._ratios)
                _wander(*self._laws[k], self._logs[k], self._factors[k], self._ratios)
                self._particles.multiply(name, self._ratios)

    def _now_of(self, name: str) -> np.ndarray:
        """A parameter or a curve, by particle. One that differs between groups is NaN."""
        if name not in (model := self._timeline.model).parameters:
            return self._particles.level(list(model.curves).index(name)).copy()
        values = (getattr(p, name) for p in self._timeline.settings)
        value = np.array([np.nan if np.ndim(each) else each for each in values])[self._settings]
        names = self._drift.names
        return value * (self._factors[names.index(name)] if name in names else np.ones(self._size))

    def _highest(self, name: str) -> float:
        """The logarithm of the greatest factor, which keeps a chance from passing 1."""
        if (high := self._timeline.model.parameters[name].high) is None:
            return _FARTHEST
        settings = [self._timeline.settings[0], *(p for _, p in self._timeline.every_setting())]
        most = max(np.max(getattr(p, name)) for p in settings)
        return min(math.log(high / most) - 1e-9, _FARTHEST) if most else _FARTHEST


@kernel("void(f8, f8, f8, f8[::1], f8[::1], f8[::1])")
def _wander(
    kept: float, sd: float, highest: float, logs: np.ndarray, factors: np.ndarray, work: np.ndarray
) -> None:
    """`work` holds normal draws, and then each new factor over the old one."""
    for i in range(len(logs)):
        logs[i] = min(max(kept * logs[i] + sd * work[i], -_FARTHEST), highest)
        factor = 1000 * decay(_FARTHEST - logs[i])
        work[i], factors[i] = factor / factors[i], factor
