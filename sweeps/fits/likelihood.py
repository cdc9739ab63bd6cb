"""The log-likelihood of observations at given parameters, with its bounds."""

import json
import secrets
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from episweep.analysis.interface.estimates import jackknife_error, t_margin
from episweep.errors import EpisweepError, warn
from episweep.kernels.filtering.observer import has_filter
from episweep.kernels.interface.parameters import Parameter, point_label
from episweep.sweeps.definitions.axes import expand
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.fits.definition import MOST_PARTICLES, FitFile, formulas_of
from episweep.sweeps.fits.execution import runner_for
from episweep.sweeps.fits.goals.observations import observed_goals
from episweep.sweeps.fits.particle_mcmc import collapse_in, log_mean
from episweep.sweeps.fits.problem import parsed_for, problem_with
from episweep.sweeps.running.options import ONLY_ACTORS, Options, options_as_keywords
from episweep.tracking.cubes.layout import Layout

_NOISIEST = 3  # the standard deviation of estimates, beyond which their mean is mostly too low
_MOST_POINTS = 100_000


@options_as_keywords(without=ONLY_ACTORS)
def likelihood(
    definition: Source, *, particles: int = 5000, repeats: int = 10, options: Options
) -> xr.Dataset:
    """The `log_likelihood` of a fit's [observe] tables, with `_low` and `_high`, its 95% bounds.

    Every number is fixed or listed, and each list becomes an axis. The filter runs `repeats` times
    at each point, and the likelihoods are averaged. `reason` says why a value is NaN.
    """
    return likelihood_of(definition, (), particles, repeats, options)


def likelihood_of(
    source: Source, settings: Sequence[str], particles: int, repeats: int, options: Options
) -> xr.Dataset:
    particles = Parameter(int, 2, low=2, high=MOST_PARTICLES).parse("particles", particles)
    repeats = Parameter(int, 3, low=3, high=100_000).parse("repeats", repeats)
    definition = FitFile.load(source, settings)
    if not definition.observe:
        raise EpisweepError("A likelihood needs [observe] tables, which say how reports are made.")
    [goal], model = observed_goals(definition).values(), definition.model
    if not goal.has_likelihood:
        raise EpisweepError(
            f"{model.name} has no likelihood. Declared models, chain-binomial and deterministic "
            "models have one; the others can still be fitted."
        )
    seed = secrets.randbits(48) if definition.seed is None else definition.seed
    parsed, graphs = parsed_for(definition, goal)
    formulas_of(definition.derived, parsed.model)  # unused here, but a slip is refused
    for name in (k for k, v in parsed.parameters.items() if isinstance(v, Mapping) and "low" in v):
        raise EpisweepError(f"{name} has low and high, as for a fit. Give a number or a list.")
    keys = {"model": parsed.model, "name": definition.name, "parameters": parsed.parameters}
    fixed, axes = expand(Sweep.parse(keys), seed)
    problem = problem_with(definition.name, definition, goal, seed, fixed, {}, graphs)
    grid = Layout(problem.shared, axes, 1, (), (), (), "", {})
    if grid.points > _MOST_POINTS:
        raise EpisweepError(f"There are {grid.points:,} points; the limit is {_MOST_POINTS:,}.")
    points, repeats = list(grid.every_point()), repeats if has_filter(model) else 1
    for point in points:
        if objection := problem.objection(point):
            raise EpisweepError(f"At {point_label(point)}: {objection}" if point else objection)
    with runner_for(problem, options, len(points) * repeats * particles) as run:
        found, reasons = goal.observe(problem, run, points, seed, particles, repeats)
    logs = found["log_likelihood"]
    for k in range(len(points) * (repeats > 1)):
        collapse = (
            "" if reasons[k] else collapse_in(goal.named, found["fewest"][k], found["worst"][k])
        )
        if collapse and (logs[k].std() > _NOISIEST / 2 or not found["fewest"][k].any()):
            reasons[k] = collapse
        elif not reasons[k] and logs[k].std() > _NOISIEST:
            worst = goal.named(int(found["worst"][k, 0]))
            reasons[k] = f"the estimates vary too much, most at {worst}: raise the particles"
    if any(reasons):
        warn(
            f"No likelihood at {sum(map(bool, reasons)):,} of {len(points):,} points: "
            f"{max(reasons)}."
        )
    value, margin = _averaged(np.where([[bool(each)] for each in reasons], np.nan, logs))
    columns = {"log_likelihood": value, "log_likelihood_low": value - margin}
    columns |= {"log_likelihood_high": value + margin, "reason": np.array(reasons, object)}
    attrs = {"name": definition.name, "model": model.name, "seed": seed, "repeats": repeats}
    attrs |= {"particles": particles * has_filter(model), "parameters": json.dumps(fixed)}
    return xr.Dataset(
        {name: (grid.dims[:-1], each.reshape(grid.shape[:-1])) for name, each in columns.items()},
        {axis.dim: axis.column(axis.dim) for axis in axes},
        attrs,
    )


def _averaged(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the mean likelihood, and its margin from leaving out each repeat."""
    if (count := logs.shape[1]) == 1:
        return logs[:, 0], np.zeros(len(logs))
    left_out = np.array([log_mean(np.delete(logs, k, axis=1)) for k in range(count)])
    # A few repeats seldom hold one of the high estimates that a log-normal mean rests on.
    expected = np.sqrt(np.expm1(logs.var(axis=1, ddof=1).clip(max=_NOISIEST**2)) / count)
    error = np.maximum(jackknife_error(left_out), np.log1p(expected))
    return log_mean(logs), t_margin(error, count - 1)
