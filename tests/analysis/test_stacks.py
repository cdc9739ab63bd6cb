"""Points are analysed in stacks, and each must come out as it does alone.

tests/reference/estimates.json holds what the estimators gave when they took one point at a time.
After a change that is meant to move them, `python -m tests.analysis.test_stacks` writes it anew.
"""

import json
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep import compare, exponents, simulate, summary
from episweep.analysis.interface.stacks import Spans, are_counts, between, over_replicas
from tests.analysis.ensembles.test_endemic import sis
from tests.analysis.exponents.known import LONG_RUN, PERCOLATION

REFERENCE = Path(__file__).parents[1] / "reference" / "estimates.json"


def village(**keys):
    contacts = [2, 5, 7, 10, 15, 30]
    usual = {"N": 2000, "initial": 2, "gamma": 0.2, "contacts": contacts, "t_max": 90}
    return simulate("chain-binomial", seed=1, **usual | keys)


def unfinished():
    """A point is skipped, one has a single replica, and two have lost different ones."""
    cube = village(replicas=12)
    status = cube["status"].values
    status[0], status[1, 1:], status[3, ::3], status[4, 8:] = 3, 0, 2, 0
    return cube.where(cube["status"] == 1).assign(status=cube["status"]).assign_attrs(cube.attrs)


def lockdowns():
    change = {"parameter": "transmission", "factor": 0.5, "start": [1, 6, 14, 60]}
    return village(N=10**6, contacts=20, replicas=15, changes={"lockdown": change})


def lattices():
    keys = {"beta": [0.35, 0.5, 0.6, 0.9], "L": 161, "t_max": 64, "replicas": 100}
    return simulate("grid", seed=1, **PERCOLATION, **LONG_RUN, **keys)


CUBES = {
    "village": partial(village, replicas=70, paired=True),
    "unfinished": unfinished,
    "lockdowns": lockdowns,
    "lattices": lattices,
    "endemic": partial(simulate, sis(), R0=[0.7, 1.5, 2, 3], t_max=30, replicas=60, seed=1),
    "equations": partial(simulate, "sir-ode", beta=[0.03, 0.2, 0.5], seed=1),
}
ANALYSES = {
    "summary": summary,
    "exponents": partial(exponents, local=False),
    "survivors": partial(exponents, window=(8, 28), survivors=True, local=False),
}


@cache
def cube_named(name):
    return CUBES[name]()


@cache
def result(name, analysis):
    return ANALYSES[analysis](cube_named(name))


def every_result():
    yield from ((f"{n} {analysis}", result(n, analysis)) for n in CUBES for analysis in ANALYSES)
    yield "village compared", compare(cube_named("village"), {"contacts": 15})
    yield "lattices compared", compare(cube_named("lattices").assign_attrs(paired=1), {"beta": 0.6})


def columns(found):
    return {name: each.values.ravel().tolist() for name, each in found.items() if each.count()}


def test_the_estimates_are_those_of_the_reference():
    reference = json.loads(REFERENCE.read_text())
    for name, found in every_result():
        ours, expected = columns(found), reference.pop(name)
        assert ours.keys() == expected.keys(), name
        for key, values in expected.items():
            if found[key].dtype == float:
                values = pytest.approx(values, rel=1e-8, abs=1e-11, nan_ok=True)
            assert ours[key] == values, (name, key)
    assert not reference


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(list(CUBES)), st.sampled_from(list(ANALYSES)), st.data())
def test_a_point_has_the_same_bits_in_any_company(name, analysis, data):
    cube = cube_named(name)
    axis = cube["status"].dims[0]
    some = {
        axis: data.draw(st.lists(st.integers(0, cube.sizes[axis] - 1), min_size=1, unique=True))
    }
    xr.testing.assert_equal(ANALYSES[analysis](cube.isel(some)), result(name, analysis).isel(some))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)).map(sorted), min_size=1))
def test_spans_sum_each_point_over_its_own_positions(ends):
    first, last = np.transpose(ends)
    values, spans = np.arange(10 * len(ends)).reshape(-1, 10) ** 2, Spans(first, last)
    row = values[spans.points, spans.positions]
    assert row.tolist() == values[between(first, last, 10)].tolist()
    assert spans.sums(row).tolist() == [values[k, a : b + 1].sum() for k, (a, b) in enumerate(ends)]
    assert spans.sums(spans.centred(row)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("value", "is_count"),
    [(-0.0, True), (9e139, True), (2e140, False), (-1, False), (np.inf, False), (np.nan, False)],
)
def test_a_value_that_is_no_count_faults_just_its_own_point(value, is_count):
    curves = np.full((2, 4, 3), 5.0)
    curves[1, :2, 1] = value
    assert are_counts(curves, over_replicas(curves)).tolist() == [True, is_count]


@pytest.mark.system
def test_an_overview_needs_neither_numba_nor_much_of_scipy(tmp_path):
    simulate("ising-contact", T=[0.3, 0.6], t_max=80, replicas=5, seed=1).to_zarr(
        tmp_path / "cube", consolidated=False
    )
    script = (
        "import sys, xarray; from episweep.analysis.overview import overview_tables;"
        "overview_tables(xarray.open_zarr('cube', consolidated=False), lambda c: c, brief=False);"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    heavy = {"numba", *(f"scipy.{each}" for each in ("optimize", "stats", "sparse", "linalg"))}
    assert "scipy.special" in loaded and not heavy.intersection(loaded)


if __name__ == "__main__":

    def rounded(value):
        return float(f"{value:.10g}") if isinstance(value, float) else value

    lines = (
        f'"{name}": '
        + json.dumps({key: [*map(rounded, each)] for key, each in columns(found).items()})
        for name, found in every_result()
    )
    REFERENCE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
