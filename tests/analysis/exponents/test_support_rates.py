"""False alarms and misses of the guards, on seeds that had no part in making them."""

import numpy as np
import pytest
import xarray as xr

import episweep
from tests.analysis.exponents.contact import CLEAN, DISORDERED, contact
from tests.analysis.exponents.known import CRITICAL, LONG_RUN, PERCOLATION, SPREADING, covers
from tests.analysis.exponents.test_limits_coverage import FIRST_SEED, fits

pytestmark = pytest.mark.trial

RECORD = {"record_at": LONG_RUN["record_at"]}
GRID = PERCOLATION | RECORD | {"L": 513, "t_max": 256, "record": ["I", "C"]}
DELTA = "survival_exponent"
UNKNOWN, SEVERAL = "universality class", "first cases"


def says(fit, words):
    return fit["limit_reason"].astype(str).str.contains(words)


# The model, its settings and its δ.
SOUND = {
    "contact process": (contact, RECORD | {"t_max": 256, "replicas": 3000}, CLEAN[DELTA]),
    "percolation": ("grid", GRID | {"beta": 0.5, "replicas": 1000}, CRITICAL[DELTA]),
    "percolation, five side by side": (
        "grid",
        GRID | {"beta": 0.5, "initial": 5, "replicas": 1000},
        CRITICAL[DELTA],
    ),
    "branching from four": (
        "branching",
        RECORD | {"R0": 1, "initial": 4, "t_max": 256, "replicas": 4000},
        1,
    ),
    "rings from three places": (
        "grid",
        GRID
        | {
            "beta": 0.7,
            "initial": 3,
            "start": "random",
            "edges": "periodic",
            "L": 2000,
            "first_seed": 60_000,
            "t_max": 128,
            "replicas": 30,
        },
        0,
    ),
}


@pytest.mark.parametrize("case", SOUND)
def test_false_alarms(case):
    model, keys, truth = SOUND[case]
    fit = fits(model, **keys)
    alarms, given = int(says(fit, f"{UNKNOWN}|{SEVERAL}").sum()), int(fit[DELTA].count())
    covered = int(covers(fit, DELTA, truth).sum())
    print(f"{case}: {alarms} alarms in 100; δ covered in {covered} of {given}")
    assert alarms <= 5 and covered >= 0.85 * given > 50


@pytest.mark.parametrize("seeds", [2, 10])
def test_misses_of_scattered_first_cases(seeds):
    fit = fits(contact, **RECORD, seeds=seeds, t_max=128, replicas=500)
    missed, given = int(fit[DELTA].count()), int(fit["mu_limit"].count())
    covered = int(covers(fit, "mu_limit", CLEAN["mu_limit"]).sum())
    print(f"{seeds} first cases: δ given in {missed} of 100; μ covered in {covered} of {given}")
    assert not missed and covered >= 0.85 * given > 50


@pytest.mark.parametrize(
    ("replicas", "t_max", "most"), [(500, 256, 100), (3000, 256, 35), (3000, 1024, 8)]
)
def test_misses_of_frozen_disorder(replicas, t_max, most):
    fit = fits(contact, **DISORDERED, **RECORD, t_max=t_max, replicas=replicas)
    missed = int(((fit[f"{DELTA}_low"] > 0) & (fit["limit_reason"] == "")).sum())
    print(f"disorder, {replicas} replicas to t = {t_max}: {missed} misses in 100")
    assert missed <= most


def test_misses_of_fronts_that_meet():
    keys = GRID | {"beta": 0.7, "initial": 10, "start": "random", "edges": "periodic", "L": 1000}
    fit = fits("grid", **keys | {"t_max": 128, "replicas": 10, "first_seed": 60_000})
    missed = int(fit["mu_limit"].count() - covers(fit, "mu_limit", 1).sum())
    print(f"ten rings that meet: a wrong μ in {missed} of 100")
    assert missed <= 5


def with_lockdowns(model, parameter, factors, starts, **keys):
    """A hundred sets, each with a lockdown of its own."""
    for seed in range(FIRST_SEED, FIRST_SEED + 100):
        rng = np.random.default_rng(seed)
        change = {"factor": rng.uniform(*factors), "start": int(rng.integers(*starts))}
        changes = {"lockdown": change | {"parameter": parameter}}
        yield episweep.simulate(model, **keys, seed=seed, changes=changes)


@pytest.mark.parametrize(
    ("model", "parameter", "replicas"), [("sir-ode", "beta", 1), ("chain-binomial", "contacts", 50)]
)
def test_misses_of_a_lockdown(model, parameter, replicas):
    keys = {"N": 10_000, "t_max": 300, "replicas": replicas}
    missed = sum(
        any(episweep.exponents(cube, window)["mu"].notnull() for window in (None, (5, 40)))
        for cube in with_lockdowns(model, parameter, (0.17, 0.7), (1, 30), **keys)
    )
    print(f"{model}: a power law in {missed} of 100")
    assert missed <= 2


def test_false_alarms_long_after_a_lockdown():
    keys = GRID | {"beta": 0.9, "L": 601, "replicas": 20}
    cubes = with_lockdowns("grid", "beta", (0.75, 0.9), (1, 8), **keys)
    fit = xr.concat([episweep.exponents(c, local=False) for c in cubes], "set", coords="minimal")
    slopes, given = int(fit["mu"].count()), int(fit["mu_limit"].count())
    covered = int(covers(fit, "mu_limit", SPREADING["mu_limit"]).sum())
    print(f"rings after a lockdown: a slope in {slopes} of 100; μ covered in {covered} of {given}")
    assert slopes >= 95 and covered >= 0.88 * given > 50
