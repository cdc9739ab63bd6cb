"""How far the parameters can go from the best and still match: intervals and correlations."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from episweep.analysis.calibration.posterior import ROUNDS, sample_posterior, slack_for
from episweep.errors import RunFailed
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.objective import Candidate, alignment_space
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.fits.space import Dimension, Space, values_at
from episweep.sweeps.running.progress import Progress

_TAILS = (0.025, 0.975)


@dataclass(frozen=True)
class Intervals:
    space: Space
    intervals: dict[str, tuple[Any, ...]]
    correlation: dict[tuple[str, str], float]
    method: str
    explanation: str
    samples: xr.Dataset | None = None
    band: np.ndarray | None = None
    """The lowest and highest predictions within the intervals."""
    doubts: list[str] = field(default_factory=list)


def by_simulation(
    problem: Problem, best: Candidate, run: Runner, replicas: int, residuals: np.ndarray | None
) -> Intervals:
    """Approximate Bayesian computation, each simulation being the mean of this many replicas."""
    definition, space, seed = problem.definition, problem.space, problem.seed_for("posterior")
    budget = definition.trials * problem.replicas * 4 // replicas
    simulations = definition.uncertainty.simulations or int(np.clip(budget, 900, 6000))
    aligned = alignment_space(problem, best)
    rows: list[dict[str, Any]] = []

    def distances_at(points: np.ndarray) -> np.ndarray:
        candidates = [values_at(space, units) for units in points]
        scores = problem.scores(run, candidates, replicas, seed, independent_from=len(rows))
        rows.extend(
            values | score.details for values, score in zip(candidates, scores, strict=True)
        )
        progress.advance(simulations // ROUNDS)
        return np.array([score.loss for score in scores])

    with Progress(simulations // ROUNDS * ROUNDS, "posterior draws") as progress:
        posterior = sample_posterior(
            distances_at,
            len(space),
            simulations,
            slack=1 if residuals is None else slack_for(residuals, len(space)),
            least_tolerance=definition.target.tolerance**2 if definition.target else 0,
            rng=np.random.default_rng(seed),
        )
    if posterior is None:
        raise RunFailed("No simulation for the intervals succeeded. Narrow the bounds.")
    columns = {name: [rows[k][name] for k in posterior.chosen] for name in space | aligned}
    ordered = [name for name, each in space.items() if each.bounds]
    ranks = [rankdata(columns[name]) for name in ordered]
    unit = "one outbreak" if replicas == 1 else f"the mean of {replicas} replicas"
    few = f"The intervals rest on only about {posterior.effective_size:.0f} independent samples. "
    return Intervals(
        space | aligned,
        intervals={
            name: _interval(columns[name], each, (best.values | best.details)[name])
            for name, each in (space | aligned).items()
        },
        correlation=by_pair(ordered, np.cov(ranks), partial=True) if len(ordered) > 1 else {},
        method="abc",
        explanation="Intervals by approximate Bayesian computation: "
        f"{len(rows):,} simulations, each {unit}.",
        samples=xr.Dataset({name: ("sample", column) for name, column in columns.items()}),
        doubts=[few + "Raise uncertainty.simulations."] * (posterior.effective_size < 25),
    )


def _interval(samples: list[Any], dimension: Dimension, best: Any) -> tuple[Any, ...]:
    """The central 95% of the samples, widened if need be to hold the best value."""
    if dimension.bounds is None:
        least = _TAILS[0] * len(samples)
        return tuple(c for c in dimension.choices if c == best or samples.count(c) >= least)
    low, high = np.quantile(samples, _TAILS, method="inverted_cdf").tolist()
    return min(low, best), max(high, best)


def by_pair(
    names: list[str], covariance: np.ndarray, partial: bool = False
) -> dict[tuple[str, str], float]:
    """Correlations. With `partial`, each is the stronger of the plain one and that with the other
    parameters held, since a third parameter that is free can hide a trade-off."""

    def scaled(matrix: np.ndarray) -> np.ndarray:
        size = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        return matrix / np.outer(size, size)

    found = scaled(covariance)
    if partial:
        held = -scaled(np.linalg.pinv(covariance))
        found = np.where(np.abs(held) > np.abs(found), held, found)
    return {(names[a], names[b]): float(found[a, b]) for a, b in combinations(range(len(names)), 2)}
