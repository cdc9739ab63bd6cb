"""Figures of scenarios and of unfinished sweeps draw what their legends say, and no more."""

from functools import cache

import numpy as np
from matplotlib.colors import to_hex

import episweep
from episweep import plots
from episweep.analysis.indexing.status import Status
from episweep.analysis.plots.figures import draw
from tests.analysis.plots.test_labels import axes, read
from tests.sweeps.small import cheap, expected


@cache
def measures():
    shut = {"parameter": "contacts", "factor": [0.2, 0.5], "start": [2, 4, 6], "duration": 5}
    changes = {"shut": shut, "jab": {"immunise": 0.3}}
    scenarios = {"none": [], "shut": ["shut"], "both": ["shut", "jab"]}
    return expected(cheap(3, changes=changes, scenarios=scenarios) | {"parameters": {"initial": 9}})


def lines_of(ax):
    return [(each.get_label(), to_hex(each[0].get_color())) for each in ax.containers]


def test_a_comparison_has_the_lines_and_colours_of_any_other_scan():
    averted, peak = (lines_of(plots.scan(measures(), n, ax=axes())) for n in ("averted", "peak"))
    assert averted == peak and len(peak) == 5 and peak[0][0] == "none"
    # Against a baseline that has the change, its factor matters to every scenario.
    against = episweep.compare(measures(), {"scenario": "shut"})
    assert len(lines_of(plots.scan(against, "peak", ax=axes()))) == 6


def test_an_unfinished_sweep_says_so_and_shows_the_points_that_it_has():
    cube = measures().sel(shut_factor=0.2, drop=False).copy(deep=True)
    assert "unfinished" not in draw(cube, "sizes").get_suptitle()
    cube["status"][:] = Status.PENDING
    for scenario, start in [("none", 4), ("shut", 2), ("both", 6)]:
        cube["status"].loc[{"scenario": scenario, "shut_start": start}] = Status.DONE
    figure = draw(cube, "sizes")
    assert read(figure.get_suptitle()).endswith("The sweep is unfinished")
    legend = figure.axes[0].get_legend()
    assert (legend.get_title().get_text(), len(legend.texts)) == ("3 of 7 points", 3)
    assert [bar.get_x() for bar in plots.curves(cube, ax=axes()).patches] == [2, 6]


def test_each_curve_has_its_bar_and_a_change_at_the_start_is_clear_of_the_axis():
    ax = plots.curves(measures().sel(shut_factor=0.2), ax=axes())
    starts = {to_hex(bar.get_facecolor()): bar.get_x() for bar in ax.patches}
    assert [starts[to_hex(line.get_color())] for line in ax.lines[1:7]] == [2, 4, 6] * 2
    assert ax.get_xlim()[0] < 0
    ax = plots.curves(measures().sel(scenario="shut", shut_factor=0.2), ax=axes())
    assert ax.get_xlim()[0] == 0
    many = plots.curves(measures(), ax=axes()).patches
    assert [to_hex(bar.get_facecolor()) for bar in many] == ["#808080"] * 3


def test_each_slope_in_the_legend_of_a_threshold_can_be_seen():
    runs = episweep.simulate("branching", R0=[0.2, 0.5, 0.7], replicas=400, t_max=16, seed=1)
    ax = plots.threshold(runs, "R0", ax=axes())
    assert len(ax.lines) == 3
    for line in ax.lines:
        assert np.nanmax(line.get_ydata()) > ax.get_ylim()[0]
        assert len(line.get_ydata()) > 1 or line.get_marker() == "o"
