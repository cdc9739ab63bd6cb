"""The log-likelihood of observations at given parameters, with its bounds."""

import json
import os
import secrets
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from episweep.analysis.interface.estimates import jackknife_error, t_margin
from episweep.errors import EpisweepError
from episweep.kernels.interface.calling import Outputs
from episweep.kernels.interface.parameters import Parameter, point_label
from episweep.sweeps import PATIENCE
from episweep.sweeps.definitions.axes import expand
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.fits.definition import MOST_PARTICLES, FitFile
from episweep.sweeps.fits.execution import ModelCalculation
from episweep.sweeps.fits.goals.observations import ObservedGoal
from episweep.sweeps.fits.goals.observe_tables import observed_goals
from episweep.sweeps.fits.particle_mcmc import collapse_in, log_mean
from episweep.sweeps.fits.problem import Problem, bare_problem
from episweep.tracking.cubes.layout import Layout

_NOISIEST = 3  # the standard deviation of estimates, beyond which their mean is mostly too low
_MOST_POINTS = 100_000


def likelihood(
    definition: Source,
    *,
    particles: int = 5000,
    repeats: int = 10,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    address: str | None = None,
    tracking: bool = True,
    tracking_uri: str | None = None,
    patience: float = PATIENCE,
    experiment: str | None = None,
) -> xr.Dataset:
    """Compute the log-likelihood of a fit's [observe] tables at given parameters.

    Parameters
    ----------
    definition : path or dict
        A fit file or its keys, with every number fixed or listed. Each list becomes an axis.
    particles : int
        Of the particle filter. A deterministic model needs none.
    repeats : int
        How often the filter runs at each point. The likelihoods are averaged.
    out : path, optional
        The results folder. Only with it is the result stored, reused and logged to MLflow.
    workers, address, tracking, tracking_uri, patience, experiment
        As for `run`. Little work is done in this process, unless `workers` or `address` is given.

    Returns
    -------
    xarray.Dataset
        `log_likelihood` with its 95% bounds, `_low` and `_high`. `reason` says why one is NaN.

    Examples
    --------
    >>> ill = {"values": [3, 8, 26, 76, 225, 298, 258], "match": "I"}
    >>> keys = {"model": "sir-ode", "observe": {"ill": ill}, "seed": 1}
    >>> rates = {"N": 763, "initial": 3, "gamma": 0.45, "beta": [1.5, 1.7, 1.9]}
    >>> episweep.likelihood(keys | {"parameters": rates})["log_likelihood"].idxmax().item()
    1.7
    """
    return plan_likelihood(FitFile.load(definition), particles, repeats).result(
        out,
        workers=workers,
        address=address,
        tracking=tracking,
        tracking_uri=tracking_uri,
        patience=patience,
        experiment=experiment,
    )


def plan_likelihood(definition: FitFile, particles: int, repeats: int) -> ModelCalculation:
    particles = Parameter(int, 2, low=2, high=MOST_PARTICLES).parse("particles", particles)
    repeats = Parameter(int, 3, low=3, high=100_000).parse("repeats", repeats)
    if not definition.observe:
        raise EpisweepError("A likelihood needs [observe] tables, which say how reports are made.")
    [goal], model = observed_goals(definition).values(), definition.model
    if not goal.has_likelihood:
        raise EpisweepError(
            f"{model.name} has no likelihood. Declared models without a space, chain-binomial "
            "and deterministic models have one; the others can still be fitted."
        )
    seed = secrets.randbits(48) if definition.seed is None else definition.seed
    problem, parsed = bare_problem(definition.name, definition, goal, seed)
    if free := [k for k, v in parsed.parameters.items() if isinstance(v, Mapping) and "low" in v]:
        raise EpisweepError(f"{free[0]} has low and high, as for a fit. Give a number or a list.")
    keys = {"model": parsed.model, "name": definition.name, "parameters": parsed.parameters}
    fixed, axes = expand(Sweep.parse(keys), seed)
    problem = replace(problem, shared=replace(problem.shared, parameters=fixed))
    grid = Layout(problem.shared, axes, 1, (), (), (), "", {})
    if grid.points > _MOST_POINTS:
        raise EpisweepError(f"There are {grid.points:,} points; the limit is {_MOST_POINTS:,}.")
    points = list(grid.every_point())
    repeats = repeats if goal.is_filtered else 1
    for point in points:
        if objection := problem.objection(point):
            raise EpisweepError(f"At {point_label(point)}: {objection}" if point else objection)

    def compute(running: Problem) -> xr.Dataset:
        found, errors = goal.observe(running, points, seed, particles, repeats)
        reasons = [why or _unreliable(goal, found, k) for k, why in enumerate(errors)]
        is_missing = np.array(list(map(bool, reasons)))
        value, margin = _averaged(np.where(is_missing[:, None], np.nan, found["log_likelihood"]))
        columns = {"log_likelihood": value, "log_likelihood_low": value - margin}
        columns |= {"log_likelihood_high": value + margin, "reason": np.array(reasons, object)}
        note = f"No likelihood at {is_missing.sum():,} of {len(points):,} points: {max(reasons)}."
        attrs = {"notes": json.dumps([note] if is_missing.any() else [])}
        return xr.Dataset(
            {k: (grid.dims[:-1], each.reshape(grid.shape[:-1])) for k, each in columns.items()},
            {axis.dim: axis.column(axis.dim) for axis in axes},
            attrs | ({"failed": sum(map(bool, errors))} if any(errors) else {}),
        )

    settings = {"particles": particles if goal.is_filtered else 0, "repeats": repeats}
    work, listed = len(points) * repeats * particles, [(axis.dim, axis.rows) for axis in axes]
    return ModelCalculation("likelihood", problem, compute, work, settings, listed, settings)


def _unreliable(goal: ObservedGoal, found: Outputs, point: int) -> str:
    """Why the filter's estimates at a point cannot be trusted, if they cannot."""
    logs, fewest, worst = (found[name][point] for name in ("log_likelihood", "fewest", "worst"))
    if len(logs) == 1:
        return ""
    collapse = collapse_in(goal.named, fewest, worst)
    if collapse and (logs.std() > _NOISIEST / 2 or not fewest.any()):
        return collapse
    if logs.std() > _NOISIEST:
        where = goal.named(int(worst[0]))
        return f"the estimates vary too much, most at {where}: raise the particles"
    return ""


def _averaged(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the mean likelihood, and its margin from leaving out each repeat."""
    if (count := logs.shape[1]) == 1:
        return logs[:, 0], np.zeros(len(logs))
    left_out = np.array([log_mean(np.delete(logs, k, axis=1)) for k in range(count)])
    # A few repeats seldom hold one of the high estimates that a log-normal mean rests on.
    expected = np.sqrt(np.expm1(logs.var(axis=1, ddof=1).clip(max=_NOISIEST**2)) / count)
    error = np.maximum(jackknife_error(left_out), np.log1p(expected))
    return log_mean(logs), t_margin(error, count - 1)
