"""The analyses against the simulation that they follow, and against an earlier release."""

import json
import math
import os
import tempfile
from pathlib import Path

import numpy as np

import episweep
from benchmarks.release import CHECKOUT, released
from benchmarks.scale import SWEEPS, watched
from benchmarks.table import Row
from benchmarks.timing import Comparison, compare

RELEASE = "c60bfdb"
SWEEP = {
    "transmission": np.linspace(0.01, 0.05, 50),
    "gamma": np.linspace(0.02, 0.2, 40),
    "replicas": 20,
    "t_max": 200,
    "seed": 1,
}
TURNS = 3  # in a round
MOST_MEMORY = 500e6


def against_simulating(rounds):
    cube = episweep.simulate("chain-binomial", **SWEEP)

    def simulating(_):
        episweep.simulate("chain-binomial", **SWEEP)
        return 1

    def analysing(_):
        episweep.summary(cube)
        episweep.exponents(cube)
        return 1

    analysing(0)  # imports
    comparison = compare(simulating, analysing, TURNS * rounds)
    return Row("Summary and exponents of 2,000 points", "simulating them", comparison, 1.7)


def exponents_by(tree, folder):
    """The command's points, its peak memory and its CPU time, with the source in this tree."""
    env = os.environ | {"PYTHONPATH": str(tree)}
    command = "exponents", "results/large.zarr", "--json"
    watched(folder, *command, "--select", "gamma=0.02", "--select", "transmission=0.01", env=env)
    printed, memory, seconds, _ = watched(folder, *command, env=env)  # now with bytecode
    return json.loads(printed.read_text())["points"], memory, seconds


def require_same(theirs, ours):
    """To rounding, in all that the release has. Only the advice on limits has been reworded."""
    for old, new in zip(theirs, ours, strict=True):
        del old["limit_reason"]
        for key, value in old.items():
            are_numbers = isinstance(value, float) and isinstance(new[key], float)
            if not (
                math.isclose(value, new[key], abs_tol=1e-9) if are_numbers else value == new[key]
            ):
                raise AssertionError(f"At {old['point']}, {key} is {new[key]} and was {value}.")


def against_the_release(sweep):
    """One round, since the release takes minutes."""
    with released(RELEASE) as old, tempfile.TemporaryDirectory() as folder:
        # The release writes the cube, since it could not open a later format.
        Path(folder, "large.toml").write_text(sweep)
        watched(folder, "run", "large.toml", "--no-tracking", env=os.environ | {"PYTHONPATH": old})
        theirs, their_memory, their_seconds = exponents_by(old, folder)
        ours, memory, seconds = exponents_by(CHECKOUT, folder)
    require_same(theirs, ours)
    work, check = f"`exponents --json` of {len(ours):,} points", "the same numbers and reasons"
    yield Row(work, f"release `{RELEASE}`", Comparison([their_seconds], [seconds]), 10, check)
    yield Row(
        f"Its peak memory ({their_memory / 1e6:,.0f} MB in `{RELEASE}`)",
        "the limit",
        Comparison([MOST_MEMORY], [memory]),
        1,
        written=lambda size: f"{size / 1e6:,.0f} MB",
    )


def rows(rounds):
    yield against_simulating(rounds)
    yield from against_the_release(SWEEPS["100,000 points"])
