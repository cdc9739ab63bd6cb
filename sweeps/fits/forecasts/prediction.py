"""The quantiles of future reports, over parameters, present state, process and noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from episweep.analysis.calibration.reports import reported
from episweep.analysis.calibration.scores import LEVELS
from episweep.errors import EpisweepError, RunFailed
from episweep.kernels.changes.schedule import SCENARIO, parameter_for
from episweep.sweeps.cluster.batches import Runner
from episweep.sweeps.fits.estimates.approximate import seed_of
from episweep.sweeps.fits.problems.problem import Problem

SAMPLES, _TRAJECTORIES, _FEWEST_PARTICLES = 400, 50, 512
_DRAWS = 20_000  # of each report


def quantiles_of(
    problem: Problem,
    samples: xr.Dataset,
    particles: int,
    steps: int,
    run: Runner,
    starts: Mapping[str, float] | None = None,
    scenario: str | None = None,
    simulations_seed: int | None = None,
) -> xr.Dataset:
    """A filter finds the present state anew. ABC continues the simulations that it accepted."""
    goal = problem.observed
    ahead, rng = goal.ahead(steps), np.random.default_rng(problem.seed_for("forecast"))
    chosen = samples.isel(sample=np.linspace(0, samples.sizes["sample"] - 1, SAMPLES).astype(int))
    table = chosen[[name for name in problem.space if name in chosen]].to_dataframe()
    rows = [{str(name): value for name, value in row.items()} for row in table.to_dict("records")]
    for row in rows:
        row |= _start_times(problem, row, starts or {}) | ({SCENARIO: scenario} if scenario else {})
    if goal.has_likelihood:
        count = max(particles, _FEWEST_PARTICLES)
        how: dict[str, Any] = {"seed": problem.seed_for("forecast"), "particles": count}
        how["drawn"] = 1 if problem.model.deterministic else _TRAJECTORIES
    else:
        seed = seed_of(problem) if simulations_seed is None else simulations_seed
        how = {"seed": seed, "first": chosen["simulation"].values, "drawn": 1}
    found, problems = replace(problem, goal=ahead).observe(run, rows, **how)
    if any(problems):
        raise RunFailed(f"The forecast failed for some of the posterior: {max(problems)}")
    ends = np.cumsum([len(each.days) for each in ahead.series])
    if not goal.has_likelihood:
        past = np.concatenate([np.isfinite(each.values) for each in ahead.series])
        if not np.allclose(
            problem.observe(run, rows, **how)[0]["expected"], found["expected"][..., past]
        ):
            raise EpisweepError(
                f"{problem.model.name} takes another course if it runs longer, so its outbreaks "
                "cannot be continued. Let it yield its steps, or draw for one step at a time."
            )
    expected = found["expected"][:, 0].repeat(_DRAWS // SAMPLES // how["drawn"], axis=1)
    arrays = {}
    for series, end in zip(ahead.series, ends, strict=True):
        spreads = np.reshape(
            [series.dispersion(problem.shared.parameters | row) for row in rows], (-1, 1, 1)
        )
        draws = reported(expected[..., end - steps : end], series.noise, spreads, rng)
        values = np.quantile(draws.reshape(-1, steps), LEVELS, axis=0, method="inverted_cdf")
        coordinates = {"time": goal.label_of(series.days[-steps:]), "quantile": LEVELS}
        arrays[series.name] = xr.DataArray(values.T, coordinates, ("time", "quantile"))
    return xr.merge([each.rename(name) for name, each in arrays.items()], join="outer")


def _start_times(
    problem: Problem, row: dict[str, Any], starts: Mapping[str, float]
) -> dict[str, float]:
    """From days of the data to times of the model."""
    alignment = problem.observed.observer().alignment(problem.shared.parameters | row)
    return {
        parameter_for(name, "start"): (day - alignment["shift"]) * alignment["time_scale"]
        for name, day in starts.items()
    }
