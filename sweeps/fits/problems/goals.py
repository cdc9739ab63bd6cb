"""What a fit aims at: observed cases, or growth exponents."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from episweep.analysis.calibration.alignment import ANYTHING, Comparison
from episweep.analysis.calibration.losses import Loss
from episweep.analysis.exponents import exponents
from episweep.analysis.exponents.names import CURVE_OF
from episweep.analysis.readers.cases.series import Label, days_covered
from episweep.errors import EpisweepError, unknown, warn
from episweep.kernels.interface.calling import Outputs
from episweep.sweeps.definitions.schema import Bounds
from episweep.sweeps.fits.problems.definition import FitFile, Target
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.tracking.cubes.layout import digest

_TOOK_OFF = 0.2  # of the largest replica's growth
_FINE_TIMES = 1000  # at which a continuous model is recorded when days fall between its times


@dataclass(frozen=True)
class Score:
    loss: float = math.nan
    """NaN if the trial failed."""
    details: dict[str, float] = field(default_factory=dict)
    """The alignment, or the exponents."""
    problem: str = ""
    curves: np.ndarray | None = None
    """If asked for, the replicas that were matched."""


@dataclass(frozen=True)
class DataGoal:
    cases: pd.Series
    comparison: Comparison

    @property
    def origin(self) -> Label:
        return self.cases.index[0]

    @property
    def limits(self) -> Mapping[str, tuple[float, float]]:
        return self.comparison.limits

    @property
    def is_one_outbreak(self) -> bool:
        """Whole counts are of an outbreak that took off. Others are a mean, of any replicas."""
        return not (self.comparison.observed % 1).any()

    def matched_in(self, outputs: Any) -> np.ndarray:
        """The replicas' curves, without those that died out unlike the observed outbreak."""
        curves = self.comparison.curves_in(outputs)
        growth = curves.max(axis=1) - curves[:, 0]
        return curves[~(growth < _TOOK_OFF * growth.max())] if self.is_one_outbreak else curves

    @property
    def curves(self) -> list[str]:
        return [self.comparison.curve_name]

    @property
    def identity(self) -> dict[str, Any]:
        c = self.comparison
        return {
            "the data": digest(c.days.tolist(), c.observed.tolist()),
            **({} if c.covers is None else {"the days of each count": digest(c.covers.tolist())}),
            "match": c.match,
            **({} if c.group is None else {"the group": c.group}),
            "loss": c.loss.name,
            **{f"align.{name}": list(limits) for name, limits in c.limits.items()},
        }

    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        """t_max and record_every: by default just long and fine enough for every observation."""
        model, c = definition.model, self.comparison
        (_, scale), (earliest, latest) = c.limits["time_scale"], c.limits["shift"]
        if c.limits["shift"] == ANYTHING["shift"]:
            earliest = -c.days[-1]
        needed = (c.days[-1] - earliest) * scale
        if needed <= 0:
            raise EpisweepError(
                f"The data and the model do not overlap: with shift = {earliest:g} the model "
                f"starts after the last observation, which is {c.days[-1]:g} days after the first."
            )
        t_max = definition.t_max or (model.t_max if scale == ANYTHING["time_scale"][1] else needed)
        least = (c.days[-1] - latest) * c.limits["time_scale"][0]
        if t_max < least * (1 - 1e-9):
            raise EpisweepError(
                f"t_max = {t_max:g} ends before the data, which reach model time {least:g}. "
                "Raise t_max, or choose the observations with start and end."
            )
        at_own_times = not {"time_scale", "shift"} & set(c.free) and all(
            (((c.days - earliest) * scale / model.record_every).round(9) % 1 == 0).tolist()
        )
        every = model.record_every if at_own_times or model.step else t_max / _FINE_TIMES
        return math.ceil(t_max) if model.step == 1 else t_max, definition.record_every or every

    def score(self, times: np.ndarray, outputs: Outputs) -> Score:
        c = self.comparison
        mean = (curves := self.matched_in(outputs)).mean(axis=0)
        if not np.isfinite(mean).all():
            return Score(problem=f"{c.curve_name} is not finite")
        alignment = c.align(times, mean)
        loss = c.loss.value(c.observed, c.predict(times, mean, **alignment))
        return Score(loss, alignment, curves=curves)


@dataclass(frozen=True)
class ExponentGoal:
    target: Target
    deterministic: bool

    @property
    def curves(self) -> list[str]:
        return [CURVE_OF[name] for name in self.target.exponents]

    @property
    def identity(self) -> dict[str, Any]:
        return {f"target.{key}": value for key, value in self.target if key != "tolerance"}

    def time_axis(self, definition: FitFile) -> tuple[float, float]:
        model, window = definition.model, self.target.window
        t_max = definition.t_max or (math.ceil(window[1]) if window else model.t_max)
        return t_max, definition.record_every or model.record_every

    def score(self, times: np.ndarray, outputs: Outputs) -> Score:
        curves = {
            name: (("replica", "time"), values.astype(float)) for name, values in outputs.items()
        }
        ensemble = xr.Dataset(curves, {"time": times}, {"deterministic": int(self.deterministic)})
        fit = exponents(ensemble, self.target.window, local=False)
        wanted = self.target.exponents
        found = {
            name + end: float(fit[name + end]) for name in wanted for end in ("", "_low", "_high")
        }
        loss = sum((found[name] - value) ** 2 for name, value in wanted.items())
        return Score(loss, found, str(fit["reason"].item()))


Goal = DataGoal | ExponentGoal | ObservedGoal


def data_goal(definition: FitFile, cases: pd.Series) -> DataGoal:
    assert definition.data
    elapsed = cases.index - cases.index[0]
    days = np.asarray(
        elapsed / pd.Timedelta(days=1) if elapsed.dtype.kind == "m" else elapsed, float
    )
    observed, loss = cases.to_numpy(float), Loss(definition.loss)
    if np.count_nonzero(observed) < 2 or np.ptp(observed) == 0:
        raise EpisweepError(
            "Not estimable: the data have fewer than two non-zero days, or never change."
        )
    if loss.needs_counts and (observed < 0).any():
        raise EpisweepError(
            f'loss = "{loss.name}" needs counts, but the data have {cases[cases < 0].iloc[0]:g} on '
            f"{str(cases.index[observed < 0][0]).removesuffix(' 00:00:00')}. "
            'Use loss = "squared", or mend that value.'
        )
    limits = {name: _limits(name, spec) for name, spec in definition.align}
    comparison = Comparison(days, observed, definition.data.match, loss, limits)
    if (group := definition.data.group) is not None:
        if not (groups := list(definition.model.groups)):
            raise EpisweepError(f"data.group is given, but {definition.model.name} has no groups.")
        if group not in groups:
            raise unknown("group", group, groups)
        comparison = replace(comparison, group=groups.index(group))
    if definition.data.match == "incidence":
        comparison = replace(comparison, covers=_covers(cases, comparison))
    return DataGoal(cases, comparison)


def _covers(cases: pd.Series, comparison: Comparison) -> np.ndarray | None:
    """The rise of a running total covers a gap before it. A count of new cases need not."""
    if (covered := days_covered(cases)) is not None:
        return None if (covered == comparison.period).all() else covered.to_numpy()
    counts, spans = comparison.observed, np.diff(comparison.days) / comparison.period
    after = np.flatnonzero(spans[:-1] > 1.5) + 1
    beside = (counts[after - 1] + counts[after + 1]) / 2
    if len(after) and counts[after].sum() > beside @ (1 + spans[after - 1]) / 2 > 0:
        warn(
            "The counts after gaps are high enough to cover those gaps, but each is fitted as one "
            "step's cases. If they cover them, give the running total instead, with new = true."
        )
    return None


def _limits(name: str, spec: Any) -> tuple[float, float]:
    if isinstance(spec, Bounds):
        return spec.low, spec.high
    return ANYTHING[name] if spec == "fit" else (float(spec), float(spec))
