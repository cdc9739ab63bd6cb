"""Axes say what they mean, labels stay whole and distinct, and nothing claims what it lacks."""

import json
import re
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings, strategies as st
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

import episweep
from episweep import EpisweepError, Parameter, plots
from episweep.analysis.plots import labels
from episweep.analysis.plots.colours import distinct_colours
from episweep.analysis.plots.figures import Choices, draw
from episweep.analysis.plots.text import ems, plain, value_texts, wrapped
from tests.analysis.indexing.test_groups import TOWNS
from tests.analysis.plots.test_plots import noisy_fit
from tests.analysis.plots.test_text import CLOSURE, labelled
from tests.sweeps.small import expected

LONG = "schools and workplaces closed in the {} districts from the third week, but for key workers"
WORDS = st.text("abW 09$_\\{", max_size=30)
CLOSE = st.builds(
    lambda base, digits, steps: [float(f"{base * (1 + k * 10.0**-digits):.12g}") for k in steps],
    st.floats(1e-6, 1e7),
    st.integers(1, 9),
    st.lists(st.integers(0, 9), min_size=3, max_size=3, unique=True),
)


def axes():
    return Figure().add_subplot()


def read(text):
    """As a reader would, across the ends of lines."""
    return (
        (text if isinstance(text, str) else text.get_text()).replace("\n", "").replace(r"\$", "$")
    )


def legend_in(figure):
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    return [read(text) for legend in legends for text in legend.get_texts()]


def words_in(figure):
    return " ".join([*legend_in(figure), *(read(ax.get_title("left")) for ax in figure.axes)])


@cache
def lockdown():
    keys = {"changes": {"closure": CLOSURE}, "scenarios": {"open": [], "shut": ["closure"]}}
    return episweep.simulate("sir-ode", t_max=80, closure_start=[10, 20], beta=[0.3, 0.4], **keys)


@cache
def towns():
    sweep = {"name": "towns", "model": TOWNS, "t_max": 20, "replicas": 3, "seed": 1}
    return expected(sweep | {"parameters": {"beta": [0.02, 0.05]}})


@settings(max_examples=50)
@given(
    st.lists(st.floats(allow_nan=False))
    | CLOSE
    | st.lists(WORDS | WORDS.map(lambda text: f"{LONG * 2}{text}{LONG}"))
)
@example(["a b", "a  b", "(1) a b"])
def test_no_two_values_read_alike(values):
    texts = value_texts(values)
    assert len(set(texts.values())) == len(set(values))


def test_numbers_have_the_digits_that_were_typed_or_that_tell_them_apart():
    assert list(value_texts([0.30001, 0.5]).values()) == ["0.30001", "0.5"]
    assert list(value_texts([1 / 3, 2 / 3]).values()) == ["0.3333", "0.6667"]
    assert list(value_texts([1 / 3, 1 / 3 + 1e-6]).values()) == ["0.333333", "0.333334"]


@settings(max_examples=50)
@given(WORDS, st.floats(1e-9, 1e9), st.floats(2, 20))
def test_wrapping_loses_nothing_and_breaks_no_number_or_formula(words, number, width):
    text = f"{plain(words)} x = {number!r} $a \\sim b$"
    lines = wrapped(text, width).split("\n")
    assert "".join(lines) == text and wrapped("\n".join(lines), 1000) == text
    assert any(repr(number) in line for line in lines) and "$a \\sim b$" in lines[-1]
    assert not any(line.startswith("$") for line in lines[:-1])
    of_words = wrapped(plain(re.sub(r"\d", "x", words)), width).split("\n")
    assert all(ems(line.strip()) <= width + 1e-9 for line in of_words)


@cache
def named_points():
    return episweep.simulate(labelled, label=list("abc"), n=[1, 2, 3], replicas=2, seed=1)


@settings(max_examples=4, phases=[Phase.explicit, Phase.generate])  # shrinking takes minutes
@given(st.lists(st.text("ab$_", max_size=4), min_size=3, max_size=3, unique=True), CLOSE)
@example(["north", "south", "east"], [0.30001, 0.30002, 0.30003])
def test_legends_ticks_and_titles_are_whole_and_distinct(parts, numbers):
    names = [LONG.format(f"<{part}>") for part in parts]
    cube = named_points().assign_coords(label=names, n=sorted(numbers))
    legend = legend_in(draw(cube, "curves", Choices(["I"], columns=1)))
    assert len(set(legend)) == 9 and all(any(name in each for each in legend) for name in names)
    ax = draw(cube, "map", Choices(["peak"])).axes[0]
    assert list(map(read, ax.get_yticklabels())) == names
    assert len(ticks := list(map(read, ax.get_xticklabels()))) == len(set(ticks)) > 1
    ax = plots.scan(
        cube.sel(
            label=names[0],
        ),
        "peak",
        ax=axes(),
    )
    assert len(ticks := list(map(read, ax.get_xticklabels()))) == len(set(ticks)) > 1
    assert re.fullmatch(r"(1e−?\d+)?", ax.xaxis.get_major_formatter().get_offset())
    assert names[0] in read(ax.get_title("left"))
    assert len({labels.title_of(cube.isel(n=k)) for k in range(3)}) == 3


def test_a_selected_figure_names_its_point_and_group():
    one = lockdown().sel(beta=[0.3], closure_start=20)
    title = read(draw(one.sel(scenario="shut"), "curves").get_suptitle())
    assert set(title.split(", ")[1:]) == {
        "β = 0.3",
        "start of closure = 20 days",
        "scenario = shut",
    }
    assert "start" not in draw(one.sel(scenario="open"), "curves").get_suptitle()
    ax = plots.curves(towns().sel(beta=0.05, group="65+"), "I", ax=axes())
    assert ax.get_title("left").startswith("β = 0.05, group = 65+\n")
    plots.curves(towns().sel(beta=0.02, group="65+"), "I", ax=ax)
    assert "β" not in ax.get_title("left")
    assert ["β = 0.05" in each for each in legend_in(ax.figure)] == [True, False]


@pytest.mark.parametrize(
    ("name", "attrs", "label"),
    [
        ("gamma", {"long_name": "recovery rate", "unit": "per day"}, "recovery rate, γ (per day)"),
        ("T", {"long_name": "turmoil: the temperature of the rule"}, "turmoil, T"),
        ("contacts", {"long_name": "λ: people whom one meets"}, "people whom one meets, λ"),
        ("N_65plus", {"long_name": "population: 65+"}, "population of 65+"),
        ("pool", {"long_name": "people at risk; 0 for no limit"}, "people at risk"),
        ("wait_time", {"long_name": "", "unit": "$"}, r"wait time (\$)"),
        ("beta", {}, "transmission rate, β (per day)"),  # from the model
        ("closure_duration", {}, "duration of closure (days)"),
    ],
)
def test_an_axis_has_the_declared_meaning_and_unit(name, attrs, label):
    cube = lockdown().drop_vars(lockdown().coords).drop_dims("beta")
    assert labels.parameter_label(name, cube.assign_coords({name: ((), 1.0, attrs)})) == label


def test_parameters_with_one_meaning_keep_their_names():
    rates = {name: ((), 1.0, {"long_name": "rate"}) for name in ("onset", "recovery")}
    assert labels.parameter_label("onset", lockdown().assign_coords(rates)) == "rate, onset"


def test_groups_and_fitted_parameters_are_put_into_words():
    ax = plots.scan(towns(), "final_C_65+", ax=axes())
    assert read(ax.get_ylabel()) == "ever infected among 65+ at the end"
    grid = plots.pairs(noisy_fit(), figure=Figure())
    assert "chance that meeting a source infects, r₁" in [read(ax.get_xlabel()) for ax in grid[-1]]
    declared = {"initial": {"A": 9}, "flows": {"loss": "A -> : k * A"}}
    declared["parameters"] = {"k": {"default": 1, "meaning": "decay", "unit": "per day"}}
    result = lockdown()[[]].drop_attrs().assign_attrs(definition=json.dumps({"model": declared}))
    assert labels.parameter_label("k", result) == "decay, k (per day)"


def test_many_categories_differ_in_colour_and_dashes():
    names = [f"plan {k}" for k in range(14)]
    cube = episweep.simulate(labelled, label=names, n=[1, 2], seed=1)
    ax = plots.curves(cube.sel(n=1), "I", ax=axes())
    assert legend_in(ax.figure) == [f"label = {name}" for name in names]
    assert len({to_hex(line.get_color()) for line in ax.lines}) == 14
    assert [line.get_linestyle() for line in ax.lines] == ["-"] * 8 + ["--"] * 6
    assert len(legend_in(plots.scan(cube, "peak", ax=axes()).figure)) == 14
    colours = np.array([to_rgb(each) for each in distinct_colours(30, ordered=False)])
    assert np.sort(np.linalg.norm(colours[:, None] - colours, axis=2))[:, 1].min() > 0.2


def test_listed_points_get_a_line_for_each_category():
    points = [{"gamma": 0.1 + k / 100, "sources": "infectious"} for k in range(6)]
    points += [each | {"sources": "ever-infected"} for each in points]
    cube = expected({"model": "chain-binomial", "t_max": 20, "seed": 1, "points": points})
    ax = plots.scan(cube, "peak", ax=axes())
    assert legend_in(ax.figure) == ["sources = infectious", "sources = ever-infected"]
    drawn = ax.containers[1][0].get_ydata().astype(float)
    assert drawn[np.isfinite(drawn)].tolist() == cube["peak"].values[6:, 0].tolist()


def test_averted_is_the_comparison_with_the_first_scenario():
    averted = episweep.compare(lockdown())["averted"].sel(scenario="shut")
    figure = draw(lockdown().sel(beta=0.3), "scan", Choices(["averted"], bare=True))
    [ax] = figure.axes
    assert ax.containers[1][0].get_ydata().tolist() == averted.sel(beta=0.3).values.tolist()
    assert (ax.get_ylabel(), legend_in(figure)) == ("cases averted (people)", ["open", "shut"])
    assert ax.get_title("left") == "Against scenario=open"
    image = plots.heat_map(lockdown(), "averted", ax=axes()).images[0].get_array()
    assert image.tolist() == averted.values.tolist()
    with pytest.raises(EpisweepError, match="keep the baseline"):
        plots.scan(lockdown().sel(scenario=["shut"]), "averted")


@episweep.model(
    parameters={name: Parameter(float, 1) for name in "abd"},
    curves=["I", "C"],
    t_max=200,
    deterministic=True,
)
def exact(p, rng, times):
    return (cases := p.a * p.b * p.d * (times + 0.5)), cases.cumsum()


@cache
def exact_runs():
    return episweep.simulate(exact, a=[1, 2, 3, 4, 5], b=[1, 2, 3, 4], d=[1, 2, 3])


@pytest.mark.parametrize("kind", ["curves", "root", "growth", "limits", "decay", "scan", "map"])
def test_a_deterministic_model_claims_no_intervals(kind):
    kept = {"scan": {}, "map": {"d": 0}}.get(kind, {"a": [0, 1], "b": 0, "d": 0})
    figure = draw(exact_runs().isel(kept), kind, Choices(["mu"] if kind in ("scan", "map") else []))
    said = " ".join([words_in(figure), *(ax.get_ylabel() for ax in figure.axes)])
    assert not re.search("%|±|interval|error|replica", said)
    assert kind != "growth" or "slope μ = " in said
    assert not any(ax.collections for ax in figure.axes if ax.get_label() != "<colorbar>")
