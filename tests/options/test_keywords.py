"""Every keyword of an analysis or a plot, and every key of a sweep, has an effect or says why not.

Both come from the code, so a new one fails until it has a value to be tried with.
"""

import inspect
import warnings
from contextlib import chdir
from functools import cache

import pytest
import xarray as xr
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepError, EpisweepWarning, plots
from episweep.analysis.indexing.selection import varied
from episweep.analysis.overview import all_estimates
from episweep.sweeps.definitions.sweep import Sweep
from tests.options.subjects import SWEEPS, contents_of, write_files
from tests.sweeps.small import expected, planned

_PUBLIC = [getattr(plots, name) for name in plots.__all__]
_PUBLIC += [episweep.summary, episweep.exponents, episweep.compare]
OF_CUBES = [each for each in _PUBLIC if "cube" in inspect.signature(each).parameters]
KEYWORDS = {
    "major": [0.97],
    "pool": [True],
    "window": [(8, 12)],
    "survivors": [True],
    "local": [False],
    "workers": [1],
    "address": ["local"],  # which is never started, since these cubes are in memory
    "quantity": ["C", "peak", "final_size"],
    "until": [7],
    "raw": [True],
    "legend": [False],
    "label": ["mine"],
    "x": ["nothing"],
    "parameter": ["nothing"],
    "baseline": [{"nothing": 1}],
}
KEYS = {
    "model": None,
    "name": None,
    "seed": 2,
    "parameters": {"nothing": 1},
    "changes": {"halt": {"parameter": "gamma", "factor": 2, "start": 2}},
    "scenarios": {"one": []},
    "replicas": 3,
    "t_max": 16,
    "record_every": 2,
    "record_at": [3, 5],
    "record": ["I"],
    "paired": True,
    "zip": ["nothing", "either"],
    "points": [{"nothing": 1}],
    "design": {"method": "sobol", "points": 2},
    "posterior": "nothing.fit.nc",
    "draws": 3,
    "window": [8, 12],
    "major": 700,
    "sensitivity": {"samples": 32},
    "precision": {"quantity": "peak", "half_width": 0.1},
    "threshold": {"half_width": 0.4},
    "scaling": {"half_width": 0.4},
    "optimum": {"minimise": "peak"},
}


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    with chdir(place := tmp_path_factory.mktemp("keywords")):
        write_files(place)
        yield


def outcome_of(work):
    """What it gives and what it says, or None if it is refused."""
    with warnings.catch_warnings(record=True, action="always", category=EpisweepWarning) as said:
        try:
            found = work()
        except EpisweepError:
            return None
    return found, {str(each.message) for each in said}


@cache
def cube_of(name):
    return expected(SWEEPS[name])


def holds_anyway(function, keyword, name):
    """One line has no legend to leave out, and only one of the cubes has a power law to fit."""
    if keyword == "window":
        return function in (plots.log_log, plots.local_slope, episweep.compare) and name != "plain"
    return keyword == "legend" and function is plots.scan and name != "plain"


def test_every_keyword_and_key_is_tried():
    for function in OF_CUBES:
        assert set(inspect.signature(function).parameters) <= {"cube", "ax", *KEYWORDS}, function
    assert set(Sweep.known_keys()) == set(KEYS)


@pytest.mark.system
@pytest.mark.parametrize("function", OF_CUBES, ids=lambda each: each.__name__)
def test_a_keyword_has_an_effect_or_says_why_not(function):
    keywords, faults = inspect.signature(function).parameters, []

    def called(cube, **given):
        if "ax" not in keywords:
            return function(cube, **given).to_dict(data="list").__repr__()
        return contents_of(function(cube, ax=Figure().add_subplot(), **given).figure)

    for name in ("plain", "groups", "scenarios", "uncurved", "plug-in"):
        cube, usual = cube_of(name), {}
        axis = varied(cube)[-1]
        if function is episweep.compare:
            usual = {"baseline": {axis: cube[axis].values[0]}}
        if function is plots.scan and name != "plain":
            usual = {"quantity": "final_on" if name == "plug-in" else "peak_time"}
        before = outcome_of(lambda: called(cube, **usual))  # noqa: B023
        for keyword in keywords.keys() & KEYWORDS.keys() if before else ():
            for value in () if holds_anyway(function, keyword, name) else KEYWORDS[keyword]:
                if outcome_of(lambda: called(cube, **usual | {keyword: value})) == before:  # noqa: B023
                    faults.append(f"{keyword}={value!r} on {name}")
        if name == "groups" and before:
            assert outcome_of(lambda: called(cube.sel(group="65+"), **usual)) != before  # noqa: B023
    assert not faults


@pytest.mark.system
@pytest.mark.parametrize("name", [name for name in SWEEPS if name != "sensitivity"])
def test_a_key_of_a_sweep_has_an_effect_or_says_why_not(name):
    def results(sweep):
        cube = expected(sweep)
        both = (xr.Dataset(each.variables) for each in (cube, all_estimates(cube)))
        return repr([*(each.to_dict(data="list") for each in both), planned(sweep).sweep.search])

    before = outcome_of(lambda: results(SWEEPS[name]))
    tried = {key: value for key, value in KEYS.items() if value is not None}
    if cube_of(name).attrs["deterministic"]:  # whose streams are never drawn from
        del tried["paired"], tried["seed"]
    ignored = [
        key
        for key, value in tried.items()
        if outcome_of(lambda: results(SWEEPS[name] | {key: value})) == before  # noqa: B023
    ]
    assert not ignored
