"""Times a rival beside episweep, and refuses the result unless both simulated like epidemics."""

import time
from functools import partial

import numpy as np

import episweep
from benchmarks.table import Row
from benchmarks.timing import compare

MEASURES = {
    "final_size": ("final size", ".1%"),
    "peak": ("peak", ".1%"),
    "prevalence": ("mean prevalence", ".2%"),
    "last_prevalence": ("last prevalence", ".2%"),
    "cases": ("cases", ".1f"),
}
SLACK, ERRORS = 0.03, 4  # means may differ by this share, plus so many standard errors


def contest(work, against, theirs, ours, target, rounds, clock=time.process_time):
    """Each side takes a seed and returns the same MEASURES, by replica. Times are for one of those.

    The seeds are 1 to `rounds`. Both sides must have been compiled.
    """
    their_runs, our_runs = [], []

    def turn(side, runs, number):
        runs.append(side(number + 1))
        return len(next(iter(runs[-1].values())))

    sides = partial(turn, theirs, their_runs), partial(turn, ours, our_runs)
    comparison = compare(*sides, rounds, clock)
    checks = []
    for name in our_runs[0]:
        label, form = MEASURES[name]
        a, b = (np.concatenate([run[name] for run in runs]) for runs in (their_runs, our_runs))
        checks.append(f"{label} {a.mean():{form}} against our {b.mean():{form}}")
        error = b.std() * np.sqrt(1 / len(a) + 1 / len(b))  # a slow rival has too few for its own
        if not abs(a.mean() - b.mean()) <= SLACK * b.mean() + ERRORS * error:
            raise RuntimeError(f"{work}: {against} did other work, with {checks[-1]}.")
    return Row(work, against, comparison, target, ", ".join(checks))


def measured(S, I, population):
    """The MEASURES of an outbreak, from curves by replica and time."""
    return {"final_size": 1 - S[:, -1] / population, "peak": I.max(axis=1) / population}


def endemic(I, population):
    """The MEASURES of a disease without immunity, from its curve by replica and time."""
    return {"prevalence": I.mean(axis=1) / population, "last_prevalence": I[:, -1] / population}


def simulated(model, seed, **keywords):
    """episweep's side, as a script gets it: checks, every curve and the dataset are timed too."""
    runs = episweep.simulate(model, seed=seed, **keywords)
    return {name: runs[name].values for name in ("final_size", "peak")}
