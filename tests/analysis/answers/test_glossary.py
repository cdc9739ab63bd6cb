"""Every heading, parameter and curve has its meaning."""

import json
from functools import cache

import pytest

import episweep
from episweep.analysis.answers import glossary
from episweep.analysis.calibration.result import parameter_table
from episweep.analysis.forecasts.tables import tables_of as forecast_tables
from episweep.analysis.overview import overview_tables
from episweep.analysis.registry import ANALYSES
from episweep.kernels.registry import BUILT_IN, find_model
from tests.analysis.answers import results
from tests.analysis.exponents.synthetic import TIMES
from tests.analysis.exponents.test_decay import falling
from tests.analysis.scaling.known import chain
from tests.sweeps.small import expected, planned

CUBES = {
    "threshold": results.threshold,
    "optimum": results.optimum,
    "sobol": results.sobol,
    "groups": results.towns,
    "posterior": results.posterior,
    "scenarios": lambda: results.scenarios({"a": [0.5, 0.7], "b": 0.2}),
    "law": lambda: results.power_law(TIMES**1.5),
    "decay": lambda: falling(lambda t: (1 + t / 8) ** -0.451),
    "clash": lambda: expected({"model": results.SIR, "parameters": {"mu": [0.1, 0.2]}}),
    "collapse": results.collapse,
}


@cache
def tables_of(name):
    cube = CUBES[name]()
    return cube, [t for brief in (True, False) for t in overview_tables(cube, lambda c: c, brief)]


def headings(tables):
    return {heading for table in tables for heading in (*table.labels, *table.figures)}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.system] if n == "collapse" else []) for n in CUBES]
)
def test_all_that_a_cube_shows_is_explained(name):
    cube, tables = tables_of(name)
    shown = {*headings(tables), *json.loads(cube.attrs.get("parameters", "{}")), *cube.data_vars}
    assert headings(tables) and glossary(cube, shown).keys() >= shown - {"status"}


@pytest.mark.system
def test_every_quantity_and_symbol_of_every_analysis_is_explained():
    cubes = [make() for make in CUBES.values()]
    for kind in ANALYSES:
        cube = next(filter(kind.applies_to, cubes))
        shown = {*kind.quantities, *(each.symbol for each in kind.quantities.values()), *kind.terms}
        assert glossary(cube, shown).keys() == shown - {""}


def test_ordinary_words_are_not_taken_for_the_headings_of_other_analyses():
    assert glossary(results.towns(), ["from", "over", "first", "total", "best", "class"]) == {}


def test_all_that_a_fit_shows_is_explained():
    table = parameter_table(fit := results.fit(), 3)
    shown = {*headings([table]), *table.labels["Parameter"], *json.loads(fit.attrs["parameters"])}
    found = glossary(fit, shown)
    assert found.keys() == shown and found["gamma"] == "recovery rate (per day)"
    assert found["cases_fraction"] == "the share of cases that is reported"


def test_all_that_a_forecast_and_a_backtest_show_is_explained(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    backtest, forecast = (
        results.forecast_of(results.weekly(1.3), backtest=b) for b in (True, False)
    )
    assert glossary(backtest, shown := headings(forecast_tables(backtest))).keys() == shown
    shown = {
        *forecast.dims,
        "admissions",
        "reproduction_number",
        *headings(forecast_tables(forecast)),
    }
    assert glossary(forecast, shown).keys() == shown


def unrun(definition):
    """A glossary reads no array, so a cube's attributes will do."""
    return episweep.simulate("sir-ode", t_max=1)[[]].assign_attrs(planned(definition).attributes)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_fixed_parameters_of_built_in_models_have_their_own_meanings(name):
    declared = find_model(name).parameters
    found = glossary(unrun({"model": name}), declared)
    assert all(found[key].startswith(each.meaning) for key, each in declared.items())
    assert all(each.meaning and each.unit in found[key] for key, each in declared.items())


def test_a_declared_parameter_without_a_meaning_is_explained_by_its_use():
    found = glossary(unrun({"model": chain(full=False)}), ["rate", "L"])
    assert found == {
        "rate": "a parameter in the rate of infection (S -> I : rate * mix(I) / mix(1))",
        "L": "side of the lattice (sites)",
    }


def test_units_are_those_of_the_cube():
    found = glossary(
        tables_of("scenarios")[0], ["final_size", "growth_rate", "a_start", "a_factor"]
    )
    assert "(share of the population). In a table of differences" in found["final_size"]
    assert found["growth_rate"].endswith("(per day)") and found["a_start"] == "start of a (days)"
    assert found["a_factor"] == "factor on contacts during a"


def test_a_parameter_that_is_called_like_an_estimate_keeps_its_meaning():
    found = glossary(tables_of("clash")[0], ["mu", "mu_parameter"])
    assert found["mu_parameter"] == "rate of removal"
    assert found["mu"].startswith("rate of removal. Among the estimates, it is the slope")


def test_signs_are_found_within_texts_and_unknown_names_are_left_out():
    assert list(glossary(results.threshold(), ["nonsense", "1.0 ± 0.1", "alive"])) == ["alive", "±"]
    assert "draws" in glossary(results.posterior(), ["±"])["±"]
