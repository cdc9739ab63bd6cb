"""How well the best parameters match the observations, and whether the misfit is mere noise."""

import math
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.calibration.losses import Loss, correlation_of, r_squared
from episweep.analysis.calibration.reports import reported
from episweep.errors import RunFailed, warn
from episweep.kernels.filtering.series import Series
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.estimates.intervals import Intervals
from episweep.sweeps.fits.estimates.posterior import log_mean
from episweep.sweeps.fits.problems.objective import Candidate
from episweep.sweeps.fits.problems.problem import Problem
from episweep.sweeps.fits.verdicts.changes import spans_of

_POOR_R2 = 0.5
_PERSISTENT = 0.6  # the correlation of neighbouring residuals
_EXACT = 1e-4  # of the largest count
_REPEATS, _TRAJECTORIES, _DRAWS = 20, 50, 4000


def persistence_in(
    residuals: np.ndarray, observed: np.ndarray, fitted: np.ndarray, is_total: bool = False
) -> list[str]:
    """The doubt about a deterministic model whose errors last. It is a warning too."""
    if is_total:  # whose noise lasts by its nature
        residuals = np.diff(observed - fitted)
    correlation = correlation_of(residuals)
    if correlation < _PERSISTENT or abs(observed - fitted).max() < _EXACT * abs(observed).max():
        return []
    doubt = (
        f"Neighbouring residuals are correlated by {correlation:.2f}, so the intervals may be far "
        "too narrow. Either the data are one random outbreak, or the model lacks something. Fit a "
        "stochastic model with [observe], such as chain-binomial or a declared one."
    )
    warn(doubt)
    return [doubt]


def poorness_of(r2: float) -> list[str]:
    doubt = f"The model matches poorly (R² = {r2:.2f}), so its parameters mean little."
    return [doubt] * bool(r2 < _POOR_R2)


def against_observations(
    problem: Problem, best: Candidate, estimated: Intervals, run: Runner
) -> tuple[dict[str, Any], list[str]]:
    """With a filter, the curve is of the outbreaks that the data leave possible."""
    goal = problem.observed
    values, rng = (
        problem.shared.parameters | best.values,
        np.random.default_rng(problem.seed_for("band")),
    )
    has_filter = goal.has_likelihood and not problem.model.deterministic
    repeats = 1 if problem.model.deterministic else _REPEATS if has_filter else problem.replicas * 5
    particles = max(4 * estimated.diagnostics.get("particles", 1), 2048)
    effort = {
        "particles": particles,
        "repeats": repeats,
        "drawn": _TRAJECTORIES if has_filter else 1,
    }
    found, [failure] = problem.observe(run, [best.values], problem.seed_for("cube"), **effort)
    if failure:
        raise RunFailed(f"The best parameters failed on fresh streams: {failure}")
    logs, expected = found["log_likelihood"][0], found["expected"][0]
    if not goal.has_likelihood:  # the closer half leaves out those that died out
        expected = expected[np.argsort(-logs, kind="stable")[: max(repeats // 2, 1)]]
    expected = expected.reshape(-1, expected.shape[-1])
    ends, parts = np.cumsum([len(each.days) for each in goal.series]), []
    doubts: list[str] = []
    for series, own in zip(goal.series, np.split(expected, ends[:-1], axis=1), strict=True):
        draws = own.repeat(max(_DRAWS // len(own), 1), axis=0)
        low, high = np.quantile(
            reported(draws, series.noise, series.dispersion(values), rng), (0.05, 0.95), axis=0
        )
        columns = {"observed": series.values, "fitted": own.mean(axis=0), "low": low, "high": high}
        parts.append(xr.Dataset({k: ("day", v) for k, v in columns.items()}, {"day": series.days}))
        if problem.model.deterministic and not doubts:
            doubts = persistence_in(_residuals(series, own[0], values), series.values, own[0])
    curve = xr.concat(parts, "series", join="outer").assign_coords(
        series=[s.name for s in goal.series]
    )
    curve = curve.assign_coords(date=("day", np.asarray(goal.label_of(curve["day"].values))))
    curve.attrs = {"match": "", "band": "90% of reports", **best.details, **spans_of(problem, best)}
    r2 = min(r_squared(each["observed"].values, each["fitted"].values) for each in parts)
    doubts += poorness_of(r2) if r2 < 0 else []  # noisy reports have a low R² under the true model
    height = float(log_mean(logs))
    findings = {
        "loss": -height,
        "r2": math.nan if has_filter else r2,
        "exponents": {},
        "curve": curve,
    }
    return findings | {"log_likelihood": height if goal.has_likelihood else math.nan}, doubts


def _residuals(series: Series, fitted: np.ndarray, values: dict[str, Any]) -> np.ndarray:
    name: Any = "squared" if series.noise == "normal" else series.noise
    return Loss(name, series.dispersion(values)).residuals(series.values, fitted)
