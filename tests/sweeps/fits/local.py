"""A whole fit in this process, with no Ray and no files, for tests that need many."""

from dataclasses import replace

import numpy as np
import optuna

from episweep.sweeps.cluster.batches import compute
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.run import problems_of, result_of, sweep_of
from episweep.sweeps.fits.search import TrialSearch, scored, trial_table
from episweep.sweeps.running.simulate import in_memory
from episweep.sweeps.searches.rounds import in_rounds

optuna.logging.set_verbosity(optuna.logging.WARNING)

SCHOOL = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def between(low, high, **more):
    return {"low": low, "high": high} | more


def school(parameters=None, **keys):
    rates = {"N": 763, "initial": 3, "beta": between(0.5, 4), "gamma": between(0.1, 1)}
    definition = {"name": "school", "model": "sir-ode", "trials": 20, "seed": 1}
    data = {"values": SCHOOL, "match": "I"}
    return definition | {"data": data, "parameters": rates | (parameters or {})} | keys


def posed(definition):
    [problem] = problems_of(FitFile.load(definition))

    def here(batch):
        yield np.arange(len(batch)), compute(problem.model, problem.graphs, batch)

    return replace(problem, runner=here)


def fit_here(definition):
    problem = posed(definition)
    trials = []

    def carry_out(proposed):
        trials.extend(scored(problem, proposed))
        return trials

    leaders = in_rounds(TrialSearch(problem), trials, carry_out)
    best, estimated = problem.goal.estimate(problem, leaders)
    cube = in_memory(plan_sweep(sweep_of(problem, best.values)))
    return result_of(problem, trial_table(problem, trials), best, estimated, cube)
