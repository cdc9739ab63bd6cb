"""Figures for a phone and for a journal's column, and the options of `plot` that ask for them."""

import re
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from PIL import Image

import episweep
from episweep.analysis.plots.figures import Choices, draw
from tests.analysis.plots.test_labels import LONG, legend_in, lockdown
from tests.analysis.plots.test_plots import assert_tidy, cube, noisy_fit
from tests.analysis.plots.test_text import CLOSURE
from tests.sweeps.small import cheap, fill

WEEKS = pd.Series([14, 31, 93, 201, 415, 380], pd.date_range("2024-01-06", periods=6, freq="7D"))
PHONE, COLUMN = {"columns": 1}, {"width": 85 / 25.4}


@cache
def long_names():
    scenarios = {"none": []} | {LONG.format(side): ["closure"] for side in ("north", "south")}
    keys = {"changes": {"closure": CLOSURE}, "scenarios": scenarios, "t_max": 60}
    return episweep.simulate("sir-ode", beta=[0.2, 0.3, 0.4, 0.5], gamma=[0.1, 0.2], **keys)


@cache
def three_axes():
    axes = {"beta": [0.2, 0.3, 0.4, 0.5], "gamma": [0.05, 0.1, 0.15, 0.2], "N": [100, 200, 300]}
    return episweep.simulate("sir-ode", t_max=30, **axes)


@pytest.mark.system
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("result", "kind", "chosen"),
    [
        (long_names, "curves", {"quantities": ["I"]}),
        (lambda: long_names().sel(gamma=0.1), "scan", {"quantities": ["peak"], "x": "scenario"}),
        (lambda: long_names().sel(gamma=0.1), "map", {"quantities": ["averted"]}),
        (three_axes, "scan", {}),
        (lambda: cube("grid"), "limits", {}),
        (noisy_fit, "pairs", {}),
    ],
)
@pytest.mark.parametrize("page", [PHONE, COLUMN])
def test_a_narrow_figure_is_tidy(result, kind, chosen, page):
    figure = draw(result(), kind, Choices(**chosen, **page))
    shown = [ax for ax in assert_tidy(figure) if ax.get_label() != "<colorbar>"]
    assert figure.get_figwidth() == page.get("width", 4)
    assert min(min(ax.bbox.size) for ax in shown) > 0.8 * figure.dpi
    assert page is COLUMN or all(ax.get_subplotspec().colspan.start == 0 for ax in shown)


def test_columns_are_a_limit_and_the_legend_moves_below_a_single_one():
    def grid(**page):
        figure = draw(lockdown(), "curves", Choices(**page))
        assert len(legend_in(figure)) == 7
        return figure.axes[0].get_gridspec().get_geometry(), len(figure.legends)

    assert grid(columns=5) == ((1, 2), 0)
    assert grid(columns=1) == grid(width=3.3) == grid(width=2, columns=2) == ((2, 1), 1)
    assert grid(width=3.3, columns=2) == ((1, 2), 1)


def test_a_bare_grid_still_says_which_panel_is_which():
    figure = draw(three_axes(), "scan", Choices(bare=True))
    assert not figure.get_suptitle()
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles == [f"γ = {gamma}" for gamma in (0.05, 0.1, 0.15, 0.2)]


def test_plot_writes_a_figure_of_the_size_that_is_asked_for(cli):
    fill(cheap(replicas=3), "c.zarr")
    size = ["--width=3in", "--height=50.8mm"]
    answer = cli("plot", "c.zarr", "--quantity=peak", *size, "--dpi=200", "--bare")
    assert answer.out.endswith("peak-width=3in-height=50.8mm-dpi=200-bare.png\n")
    assert answer.err.startswith("For the caption: cheap. With 95% intervals")
    with Image.open(answer.out.strip()) as image:
        assert image.size == (600, 400) and image.info["dpi"] == pytest.approx((200, 200), abs=0.1)
    assert cli("plot", "c.zarr", "c.pdf", "--quantity=peak", *size).code == 0
    assert re.search(rb"/MediaBox \[ 0 0 216 144 \]", Path("c.pdf").read_bytes())
    answer = cli("plot", "c.zarr", "--kind=curves", "--width=85mm", "--height=40mm")
    assert answer.code == 2 and "--height is too low" in answer.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--width=85", "Give it in mm, cm, in or pt"),
        ("--width=nanmm", "is not a length"),
        ("--height=85in", "40 to 1200 mm"),
        ("--width=0cm", "40 to 1200 mm"),
        ("--dpi=0", "30 to 2400"),
        ("--columns=0", "at least 1"),
        ("--dpi=300 --format=svg", "no effect on a .svg"),
        ("--dpi=300 a.pdf", "no effect on a .pdf"),
        ("--dpi=2400 --width=40in --height=40in", "million pixels"),
    ],
)
def test_an_absurd_page_is_refused_before_anything_is_read(cli, words, message):
    answer = cli("plot", "missing.zarr", *words.split())
    assert answer.code == 2 and message in " ".join(answer.err.split())


def test_a_stored_forecast_is_drawn_and_a_region_can_be_chosen(cli):
    places = pd.DataFrame({"north": WEEKS, "south": 2 * WEEKS}).rename_axis("date")
    places.melt(var_name="place", value_name="cases", ignore_index=False).to_csv("places.csv")
    assert cli("forecast", "places.csv", "--by=place", "--steps=2", "--no-tracking").code == 0
    [file] = Path("results").glob("*.forecast.nc")
    answer = cli("plot", file, "--select=region=south", "--dpi=30")
    assert answer.out == f"results/figures/{file.name[:-12]}-fan-region=south-dpi=30.png\n"
    assert "Did you mean 'south'" in cli("plot", file, "--select=region=sout").err
    assert "--select region=LABEL" in " ".join(cli("plot", file, "--kind=drift").err.split())
