"""A whole fit in this process, with no Ray and no files, for tests that need many."""

from functools import partial

import numpy as np
import optuna

from episweep.sweeps.cluster.batches import compute
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.fits.definition import FitFile
from episweep.sweeps.fits.result import result_of, sweep_of
from episweep.sweeps.fits.run import problems_of
from episweep.sweeps.fits.search import TrialSearch, scored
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
    return problem


def here(problem):
    def run(batch):
        yield np.arange(len(batch)), compute(problem.model, problem.graphs, batch)

    return run


def fit_here(definition):
    run = here(problem := posed(definition))
    score = partial(problem.scores, run, replicas=problem.replicas, seed=problem.shared.seed)
    trials = []

    def carry_out(proposed):
        trials.extend(scored(problem, proposed, score))
        return trials

    leaders = in_rounds(TrialSearch(problem), trials, carry_out)
    best, estimated = problem.goal.estimate(problem, leaders, run)
    cube = in_memory(plan_sweep(sweep_of(problem, best.values)))
    return result_of(problem, trials, best, estimated, cube, run)
