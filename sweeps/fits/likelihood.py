"""The log-likelihood of observations at given parameters, with its bounds."""

import json
import math
import secrets
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from episweep.errors import EpisweepError, warn
from episweep.kernels.filtering.observer import has_filter
from episweep.kernels.interface.parameters import Parameter, point_label
from episweep.sweeps.definitions.axes import expand
from episweep.sweeps.definitions.files import Source
from episweep.sweeps.definitions.sweep import Sweep
from episweep.sweeps.fits.estimates.posterior import collapse_in, log_mean
from episweep.sweeps.fits.problems.definition import MOST_PARTICLES, FitFile
from episweep.sweeps.fits.problems.derived import formulas_of
from episweep.sweeps.fits.problems.observations import goals_of
from episweep.sweeps.fits.problems.observed import ObservedGoal
from episweep.sweeps.fits.problems.problem import parsed_for, posed
from episweep.sweeps.fits.runners import runner_for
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
    [goal], model = goals_of(definition).values(), definition.model
    assert isinstance(goal, ObservedGoal)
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
    problem = posed(definition.name, definition, goal, seed, fixed, {}, graphs)
    grid = Layout(problem.shared, axes, 1, (), (), (), "", {})
    if grid.points > _MOST_POINTS:
        raise EpisweepError(f"There are {grid.points:,} points; the limit is {_MOST_POINTS:,}.")
    points, repeats = list(grid.every_point()), repeats if has_filter(model) else 1
    for point in points:
        if objection := problem.objection(point):
            raise EpisweepError(f"At {point_label(point)}: {objection}" if point else objection)
    with runner_for(problem, options, len(points) * repeats * particles) as run:
        found, reasons = problem.observe(run, points, seed, particles, repeats)
    logs = found["log_likelihood"]
    for k in range(len(points) * (repeats > 1)):
        collapse = "" if reasons[k] else collapse_in(goal, found["fewest"][k], found["worst"][k])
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
    spread = np.std([log_mean(np.delete(logs, k, axis=1)) for k in range(count)], axis=0)
    # A few repeats seldom hold one of the high estimates that a log-normal mean rests on.
    expected = np.sqrt(np.expm1(logs.var(axis=1, ddof=1).clip(max=_NOISIEST**2)) / count)
    error = np.maximum(spread * math.sqrt(count - 1), np.log1p(expected))
    return log_mean(logs), stdtrit(count - 1, 0.975) * error
