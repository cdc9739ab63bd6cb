"""[precision]: adds replicas in rounds, at the points whose interval is still too wide."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.ensembles.precision import Judgement, judge
from episweep.analysis.exponents.slopes import CURVE_OF
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.interface.parameters import point_label
from episweep.sweeps.definitions.recording import recorded_curves
from episweep.sweeps.definitions.schema import Positive
from episweep.sweeps.definitions.sweep import SearchTable, Sweep
from episweep.sweeps.searches.rounds import Round, SweepSearch, round_sizes
from episweep.tracking.cubes.layout import Layout

_POINTS_NAMED = 10


class Precision(SearchTable):
    quantity: str
    half_width: Positive
    window: tuple[Positive, Positive] | None = None

    def defaults(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        return {"replicas": 30, "window": self.window}

    def check(self, sweep: Sweep) -> None:
        model, curves = sweep.model, recorded_curves(sweep.model, sweep.record)
        known = [*(name for name in CURVE_OF if CURVE_OF[name] in curves), *model.all_summaries]
        if self.quantity not in known:
            raise unknown("precision quantity", self.quantity, known)
        if model.deterministic:
            raise EpisweepError(f"{model.name} is deterministic, so [precision] has no use.")
        if self.max_replicas < sweep.replicas:
            raise EpisweepError(
                f"precision.max_replicas is below the first round's {sweep.replicas}."
            )
        if self.window not in (None, sweep.window):
            raise EpisweepError("window and precision.window differ. Keep one.")

    def begin(self, sweep: Sweep, first: Layout) -> SweepSearch:
        return _PrecisionSearch(self, sweep, first)


class _PrecisionSearch:
    def __init__(self, target: Precision, sweep: Sweep, first: Layout) -> None:
        self._target, self._window, self._layout = target, sweep.window, first
        self._sizes = round_sizes(first.replicas, target.max_replicas)
        self._replicas, self._open = next(self._sizes), np.ones(first.shape[:-1], bool)
        self._latest: dict[tuple[int, ...], tuple[int, Judgement]] = {}

    def propose(self, cube: xr.Dataset) -> Round | None:
        target = self._target
        found = judge(cube, target.quantity, target.half_width, self._window, self._open)
        for index, judged in found.items():
            self._latest[index] = self._replicas, judged
            self._open[index] = not (judged.is_met or judged.hopeless_because)
        if self._replicas == target.max_replicas or not self._open.any():
            return None
        self._replicas = next(self._sizes)
        return Round(replace(self._layout, replicas=self._replicas), self._open.copy())

    def conclude(self, cube: xr.Dataset) -> list[dict[str, Any]]:
        """How each point ended."""
        rows = [self._row(index, *self._latest[index]) for index in sorted(self._latest)]
        target = f"±{self._target.half_width:g} on {self._target.quantity}"
        for outcome in ("missed", "not estimable"):
            if points := [row for row in rows if row["outcome"] == outcome]:
                named = [
                    f"{point_label(row['point']) or 'here'}: {row['reason']}" for row in points
                ]
                count = f"{len(points):,} of {len(rows):,} points"
                said = f"The target of {target} is {outcome} at {count}:"
                warn("\n  ".join([said, *named[:_POINTS_NAMED]]))
        return rows

    def _row(self, index: tuple[int, ...], replicas: int, judged: Judgement) -> dict[str, Any]:
        found, reason = judged.estimate, judged.hopeless_because
        if not (judged.is_met or reason):
            reason = f"max_replicas = {replicas:,} is too few"
            if found.half_width <= self._target.half_width:
                reason += f" to show that their ±{found.half_width:.2g} is not narrow by luck"
            elif not math.isnan(found.half_width):
                reason += f"; they give ±{found.half_width:.2g}"
        unmet = "not estimable" if math.isnan(found.value) else "missed"
        return {
            "point": self._layout.values_at(index),
            "replicas": replicas,
            "estimate": found.value,
            "estimate_low": found.low,
            "estimate_high": found.high,
            "half_width": found.half_width,
            "outcome": "met" if judged.is_met else unmet,
            "reason": reason,
        }
