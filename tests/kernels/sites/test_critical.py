"""Declared models against published thresholds and exponents, and against `ising-contact`.

The sizes, ranges and seeds were fixed before any of them was run. The results are in
docs/methods/spaces-checked.md. Of a dozen 95% intervals, one or two may miss.
"""

from typing import NamedTuple

import numpy as np
import pytest

import episweep
from tests.analysis.exponents.known import CRITICAL, LONG_RUN, NAMES, covers
from tests.analysis.thresholds.local import search, threshold_here
from tests.kernels.harness import Disagreement, assert_same_law

FIRST_SEED = 70_000


def rule(method, parameters, infection, recovery, **more):
    """One case at the centre. `V` are vacancies."""
    return {
        "method": method,
        "parameters": parameters,
        "initial": {"S": "rest", "I": 1, "R": 0} | more,
        "flows": {"infection": f"S -> I : {infection}", "recovery": recovery},
        "outputs": {"C": "1 + infection"},
    }


BOND = rule("synchronous", {"p": 0.5}, "1 - (1 - p) ^ mix(I)", "I -> R : 1")
SITE = rule("synchronous", {"p": 0.5}, "mix(I) > 0", "I -> R : 1", V="(1 - p) * N")
CONTACT = rule("exact", {"rate": 1.0}, "rate * mix(I) / mix(1)", "I -> S : 1")
SIR = rule("exact", {"rate": 1.0}, "rate * mix(I) / mix(1)", "I -> R : 1")
ISING = rule(
    "exact",
    {"T": 0.4, "D": 3.0},
    "(mix(I) > 0) * min(1, exp((D - mix(S + R)) / T))",
    "I -> R : min(1, exp((mix(S + R) - D) / T))",
)


def lattice(kind, L):
    return {"kind": kind, "L": L}


def graph(kind):
    return {"kind": kind, "N": 2_000_000, "degree": 4, "graph": "shared"}


class Case(NamedTuple):
    rule: dict
    space: dict
    t_max: int
    truth: float
    searched: tuple
    half_width: float

    @property
    def model(self):
        return self.rule | {"space": self.space}

    @property
    def parameter(self):
        return next(iter(self.rule["parameters"]))


CASES = {
    "bond, square": Case(BOND, lattice("square", 600), 256, 0.5, (0.43, 0.55), 0.004),
    "bond, triangular": Case(BOND, lattice("triangular", 700), 256, 0.347296, (0.3, 0.38), 0.004),
    "bond, honeycomb": Case(BOND, lattice("honeycomb", 600), 256, 0.652704, (0.6, 0.72), 0.004),
    "bond, cubic": Case(BOND, lattice("cubic", 250), 128, 0.248812, (0.22, 0.265), 0.002),
    "site, square": Case(SITE, lattice("square", 600), 256, 0.592746, (0.54, 0.66), 0.004),
    "site, triangular": Case(SITE, lattice("triangular", 700), 256, 0.5, (0.43, 0.55), 0.004),
    "site, honeycomb": Case(SITE, lattice("honeycomb", 600), 256, 0.697040, (0.65, 0.76), 0.004),
    "site, cubic": Case(SITE, lattice("cubic", 250), 128, 0.311608, (0.28, 0.335), 0.002),
    "contact, chain": Case(CONTACT, lattice("chain", 1500), 1024, 3.29785, (3, 3.5), 0.03),
    "contact, square": Case(CONTACT, lattice("square", 300), 512, 1.64877, (1.55, 1.7), 0.005),
    "contact, cubic": Case(CONTACT, lattice("cubic", 128), 256, 1.31686, (1.26, 1.35), 0.005),
    "SIR, square": Case(SIR, lattice("square", 1000), 128, 4.66571, (4, 5.2), 0.05),
    # On a graph, the critical chance of transmission along an edge is <k> / (<k²> − <k>).
    "bond, Erdős–Rényi": Case(BOND, graph("erdos-renyi"), 64, 1 / 4, (0.2, 0.28), 0.005),
    "SIR, regular graph": Case(SIR, graph("regular"), 32, 2, (1.6, 2.3), 0.06),
}
# The built-in model's threshold, from docs/guides/critical-point.md, with the sizes of its preset.
ISING_CASE = Case(ISING, lattice("square", 2000), 512, 1.088, (0.9, 1.3), 0.01)
ISING_INTERVAL = 1.081, 1.098


def exponents(mu, delta, z=None):
    """C sums I up over time, so ν = μ + 1."""
    values = (mu, mu + 1, delta, *([1 / z] if z else []))
    return dict(zip(NAMES, values, strict=False))


# At each case's published threshold: the exponents of its class, and the replicas.
LIMITS = {
    "contact, chain": (exponents(0.313686, 0.159464, 1.5807), 10_000),
    "contact, square": (exponents(0.2307, 0.4510, 1.7665), 40_000),
    "contact, cubic": (exponents(0.114, 0.730, 1.901), 100_000),
    "bond, honeycomb": (CRITICAL, 4000),
    "site, triangular": (CRITICAL, 4000),
    "SIR, square": (CRITICAL, 4000),
    "bond, cubic": (exponents(0.4873, 0.3468, 1.3756), 20_000),
}


def threshold_of(case, seed):
    ends = dict(zip(("low", "high"), case.searched, strict=True))
    keys = {"seed": seed, "max_replicas": 30_000, "t_max": case.t_max}
    return threshold_here(search(case.model, {case.parameter: ends}, case.half_width, **keys))


def limits_of(case, replicas, seed):
    keys = {"replicas": replicas, "seed": seed, "t_max": case.t_max, case.parameter: case.truth}
    return episweep.exponents(episweep.simulate(case.model, **keys, **LONG_RUN))


def half_width(found, name):
    return (found[f"{name}_high"] - found[f"{name}_low"]).item() / 2


def is_covered(label, found, name, truth):
    """Prints a row of the manual's tables. A missing estimate is a miss."""
    value, low, high = (found[name + end].item() for end in ("", "_low", "_high"))
    is_hit = bool(covers(found, name, truth))
    mark = "" if is_hit else " MISSED"
    print(f"{label}, {name}: {value:.5g} ({low:.5g} to {high:.5g}) for {truth:.6g}{mark}")
    return is_hit


@pytest.mark.trial
def test_the_published_thresholds_are_covered():
    misses, too_wide = [], []
    for seed, (label, case) in enumerate(CASES.items(), FIRST_SEED):
        found = threshold_of(case, seed)
        if not is_covered(label, found, "threshold", case.truth):
            misses.append(label)
        if not half_width(found, "threshold") <= 2 * case.half_width:
            too_wide.append(label)
    assert len(misses) <= 2
    assert not too_wide


@pytest.mark.trial
def test_the_limits_cover_the_exponents_of_both_classes():
    hits, widths = [], []
    for seed, (label, (known, replicas)) in enumerate(LIMITS.items(), FIRST_SEED + 100):
        found = limits_of(CASES[label], replicas, seed)
        hits += [is_covered(label, found, name, truth) for name, truth in known.items()]
        widths += [half_width(found, name) for name in known]
    assert hits.count(False) <= len(hits) // 6
    assert np.max(widths) < 0.1  # which tells the classes apart


@pytest.mark.trial
def test_the_declared_ising_model_has_the_critical_point_of_the_built_in_one():
    found = threshold_of(ISING_CASE, FIRST_SEED + 200)
    is_covered("Ising", found, "threshold", ISING_CASE.truth)
    hits = [is_covered("Ising", found, name, truth) for name, truth in CRITICAL.items()]
    # Both are estimates, so their errors add.
    margin = np.hypot(half_width(found, "threshold"), np.ptp(ISING_INTERVAL) / 2)
    assert abs(found["threshold"] - ISING_CASE.truth) < margin < 0.02
    assert hits.count(False) <= 1


@pytest.mark.parametrize(
    "case",
    [
        Case(SITE, lattice("triangular", 200), 64, 0.5, (0.4, 0.57), 0.015),
        Case(CONTACT, lattice("chain", 400), 256, 3.29785, (2.6, 3.8), 0.1),
    ],
    ids=["site, triangular", "contact, chain"],
)
@pytest.mark.system
def test_a_short_search_covers_a_threshold(case):
    found = threshold_of(case, FIRST_SEED + 300)
    assert covers(found, "threshold", case.truth)
    assert half_width(found, "threshold") <= case.half_width


@pytest.mark.parametrize(
    ("T", "L", "times", "replicas"),
    [
        pytest.param(0.4, 100, [1, 4, 16], 4000, marks=pytest.mark.system),
        pytest.param(1.0, 100, [1, 4, 16], 4000, marks=pytest.mark.system),
        pytest.param(0.4, 200, [10, 40, 80, 200], 1000, marks=pytest.mark.trial),
        pytest.param(0.7, 200, [10, 40, 80, 200], 1000, marks=pytest.mark.trial),
    ],
)
def test_the_declared_ising_model_has_the_curves_of_the_built_in_one(T, L, times, replicas):
    """The built-in model makes L² attempts in a step, and the declared one L² ± L."""

    def curves(model, **values):
        keys = {"replicas": replicas, "t_max": times[-1], "record": ["I", "R", "C", "radius"]}
        cube = episweep.simulate(model, L=L, seed=FIRST_SEED + 400, **keys, **values)
        return {name: cube[name].values.round(9) for name in keys["record"]}

    built_in = curves("ising-contact", T=T)
    assert_same_law(curves(ISING_CASE.model, T=T), built_in, times)
    with pytest.raises(Disagreement):
        assert_same_law(curves(ISING_CASE.model, T=1.1 * T), built_in, times)
