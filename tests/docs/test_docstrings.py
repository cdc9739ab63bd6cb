"""Every public function explains its arguments and its result, and its example runs."""

import doctest
import inspect
import re
import shutil

import matplotlib.pyplot
import pytest

import episweep

PUBLIC = {name: getattr(episweep, name) for name in episweep.__all__ if name != "plots"}
PUBLIC |= {f"plots.{name}": getattr(episweep.plots, name) for name in episweep.plots.__all__}
METHODS = ("Fit.summary", "Growth.predict", "Growth.slowdown", "Growth.slowdown_intervals")
PUBLIC |= {name: getattr(PUBLIC[name.split(".")[0]], name.split(".")[1]) for name in METHODS}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]
CLASSES = [name for name in PUBLIC if name not in FUNCTIONS and not name.startswith("Episweep")]


def sections_of(documented):
    _, *parts = re.split(r"^(\w[\w ]+)\n-{3,}\n", inspect.getdoc(documented), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def explained_in(section):
    """The names whose entries have a text."""
    entries = re.findall(r"^([*\w][*\w, ]*?)(?: : .*)?\n +\S", section, re.M)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_its_real_signature_and_explains_it(name):
    function, sections = PUBLIC[name], sections_of(PUBLIC[name])
    arguments = dict(inspect.signature(function).parameters)
    arguments.pop("self", None)
    assert explained_in(sections.get("Parameters", "")) == set(arguments)
    assert sections["Returns"].strip() and ">>>" in sections["Examples"]
    assert all(each.annotation is not each.empty for each in arguments.values())
    assert name == "simulate" or all(
        each.kind is not each.VAR_KEYWORD for each in arguments.values()
    )


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_has_an_example(name):
    assert ">>>" in sections_of(PUBLIC[name])["Examples"]


@pytest.fixture(scope="module")
def results(shared_ray, tmp_path_factory):
    """With the fit that some examples open."""
    rates = {"beta": {"low": 0.2, "high": 2}, "gamma": {"low": 0.05, "high": 1}}
    truth = episweep.simulate("sir-ode", beta=0.9, gamma=0.3, t_max=20)["I"].isel(replica=0)
    cases = {"values": truth.values.round().tolist(), "match": "I"}
    definition = {"model": "sir-ode", "name": "flu", "seed": 1, "trials": 20, "parameters": rates}
    out = tmp_path_factory.mktemp("results")
    episweep.fit(definition | {"observe": {"cases": cases}}, out=out, tracking=False)
    return out


@pytest.mark.system
@pytest.mark.parametrize("name", FUNCTIONS + CLASSES)
def test_the_example_gives_what_it_shows(name, results, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    if "results/flu.fit.nc" in text:
        shutil.copytree(results, "results")
    example = doctest.DocTestParser().get_doctest(text, {"episweep": episweep}, name, None, 0)
    assert any(each.want for each in example.examples), "the example shows no result"
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    try:
        assert runner.run(example).failed == 0
    finally:
        matplotlib.pyplot.close("all")
