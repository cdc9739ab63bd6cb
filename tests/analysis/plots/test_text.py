"""A user's names appear in every figure as they were typed."""

import html
import re

import matplotlib
import pytest

import episweep
from episweep import Parameter, plots
from episweep.analysis.plots.figures import Choices, draw
from episweep.analysis.plots.saving import rendered

matplotlib.use("agg")

NAMES = ["_", "_nolegend_", "$5 or $6", r"a\$b^", "50% & <b>"]
CLOSURE = {"parameter": "beta", "factor": 0.4, "start": 20, "duration": 20}


@episweep.model(
    parameters={"label": Parameter(str, ""), "n": Parameter(int, 1)}, curves=["I", "C"], t_max=9
)
def labelled(p, rng, times):
    return (cases := rng.poisson(p.n + times**2)), cases.cumsum()


def texts_in(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        drawn = rendered(figure, "svg").decode()
    return [html.unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)</text>", drawn)]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("kind", ["curves", "root", "growth", "sizes", "scan"])
def test_every_scenario_is_named(kind):
    scenarios = {name: ["closure"] for name in NAMES}
    cube = episweep.simulate("sir-ode", changes={"closure": CLOSURE}, scenarios=scenarios)
    texts = texts_in(draw(cube, kind, Choices(["peak"] if kind == "scan" else [])))
    assert set(NAMES) <= {text.partition(":")[0] for text in texts}


def test_listed_points_are_named_on_the_axis_of_a_scan():
    cube = episweep.simulate(labelled, label=NAMES, replicas=3, seed=1).rename(label="point")
    cube = cube.assign_coords(label=("point", NAMES), n=("point", range(5)), point=range(5))
    texts = texts_in(draw(cube, "scan", Choices(["peak"])))
    assert {f"{name}, {n}" for n, name in enumerate(NAMES)} <= set(texts)


def test_a_label_and_a_cubes_name_stay_in_a_legend_that_the_user_draws_again():
    cube = episweep.simulate(labelled, seed=1)
    ax = plots.curves(cube, "I", label="_mine")
    plots.curves(cube.assign_attrs(name="_other"), "I", ax=ax)
    assert legend_of(ax) == ["_mine", "_other, infectious, I"]
    assert len(ax.legend().get_texts()) == 2


def test_long_names_that_differ_at_their_ends_are_told_apart():
    names = [f"schools and workplaces closed from week {week}" for week in (3, 4)]
    assert len(set(legend_of(plots.curves(episweep.simulate(labelled, label=names, seed=1))))) == 2
