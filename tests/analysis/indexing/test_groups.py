"""A selected group has its own numbers and curves everywhere, or is refused by name."""

import json
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import brentq

import episweep
from episweep import EpisweepError, EpisweepWarning, plots
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.indexing.selection import selected
from tests.sweeps.fits.local import between
from tests.sweeps.small import expected as in_memory, fill

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::episweep.EpisweepWarning")

GROUPS = ["town", "65+", "island"]
PEOPLE = {"town": 3000, "65+": 500, "island": 200}
TOWNS = {
    "groups": GROUPS,
    "contacts": [[9, 1, 0], [3, 2, 0], [0, 0, 9]],
    "method": "exact",
    "t_max": 160,
    "population": "2 * pairs",
    "parameters": {"pairs": [1500, 250, 100], "first": [10, 0, 0], "beta": 0.04},
    "initial": {"S": "2 * pairs - first", "I": "first", "R": 0},
    "outputs": {"C": "2 * pairs - S"},
    "flows": {"ill": "S -> I : beta * S * mix(I / (2 * pairs))", "well": "I -> R : 0.15 * I"},
}
SHIELD = {
    "changes": {"shield": {"parameter": "beta", "factor": 0.3, "start": 5}},
    "scenarios": {"none": [], "shield": ["shield"]},
}
SWEEP = {"name": "towns", "model": TOWNS, "replicas": 12, "seed": 1} | SHIELD


@cache
def cube():
    return episweep.simulate(TOWNS, replicas=12, seed=1, **SHIELD)


def truth(runs, group, people=None):
    cases, ill = (runs[f"{name}_by_group"].sel(group=group, drop=True) for name in "CI")
    people = PEOPLE[group] if people is None else people
    found = {"final_size": cases[..., -1] / people, "peak": ill.max("time") / people}
    return {
        n: each.mean("replica") for n, each in (found | {"peak_time": ill.idxmax("time")}).items()
    }


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("as_list", [False, True])
def test_a_summary_is_of_the_selected_group(group, as_list):
    found = episweep.summary(cube().sel(group=[group] if as_list else group))
    for name, expected in truth(cube(), group).items():
        np.testing.assert_allclose(found[name].squeeze(), expected)
    assert (found["major"].sel(scenario="none") == (group != "island")).all()


def test_each_group_is_a_share_of_its_own_swept_population_and_agrees_with_theory():
    apart = TOWNS | {"method": "ode", "contacts": np.diag([6, 8, 9]), "t_max": 600}
    runs = episweep.simulate(apart, pairs_65plus=[5e4, 5e5], first=1)
    found = episweep.summary(runs.sel(group=["65+", "town"]))["final_size"]
    for group, R0 in {"town": 6 * 0.04 / 0.15, "65+": 8 * 0.04 / 0.15}.items():
        size = brentq(lambda z, R0=R0: 1 - np.exp(-R0 * z) - z, 0.1, 1)
        np.testing.assert_allclose(found.sel(group=group), [size] * 2, atol=1e-3)


def test_without_a_selection_the_numbers_are_everybodys():
    found = episweep.summary(cube())["final_size"]
    np.testing.assert_allclose(found, cube()["final_size"].mean("replica"))


@pytest.mark.parametrize("plot", [plots.curves, plots.root, plots.log_log])
@pytest.mark.parametrize("group", ["65+", ["65+"]])
def test_a_plot_draws_the_selected_group(plot, group):
    one = cube().sel(scenario="none")
    drawn = plot(cube=one.sel(group=group), quantity="I").lines[0]
    mean = one["I_by_group"].sel(group="65+", time=drawn.get_xdata()).mean("replica")
    expected = np.sqrt(mean) if plot is plots.root else mean
    np.testing.assert_allclose(np.nan_to_num(drawn.get_ydata()), expected)


def test_groups_on_the_same_axes_are_named():
    one = cube().sel(scenario="none")
    ax = plots.curves(one.sel(group="65+"), "I_by_group")
    plots.curves(one.sel(group="town"), "I", ax=ax)
    assert ["group = 65+" in text for text in ax.get_legend_handles_labels()[1]] == [True, False]


def test_exponents_are_those_of_the_groups_own_curves():
    own = cube().sel(group="65+", drop=True)[["I_by_group", "C_by_group", "status"]]
    own = own.rename(I_by_group="I", C_by_group="C")
    found, expected = (episweep.exponents(each, (8, 16)) for each in (cube().sel(group="65+"), own))
    np.testing.assert_array_equal(found["nu_local"], expected["nu_local"])
    assert not found["nu_local"].equals(episweep.exponents(cube(), (8, 16))["nu_local"])


def test_cases_averted_in_the_groups_add_up_to_everybodys():
    each = [episweep.compare(cube().sel(group=group))["averted"].values for group in GROUPS]
    np.testing.assert_allclose(sum(each), episweep.compare(cube())["averted"])
    assert each[1][1] > 0 == each[2][1]


def test_groups_are_compared_with_each_other_in_pairs_and_with_the_same_group_of_a_baseline():
    sizes = {group: truth(cube(), group)["final_size"] for group in GROUPS}
    along = episweep.compare(cube(), {"group": "town"})
    between = episweep.compare(cube().sel(group="65+"), cube().sel(group="town"))
    for found in (along.sel(group="65+"), between):
        np.testing.assert_allclose(found["final_size"], sizes["65+"] - sizes["town"])
        assert found.attrs["paired"]
    for ours, theirs in [(cube().sel(group="65+"), cube()), (cube(), cube().sel(group=["65+"]))]:
        assert (episweep.compare(ours, theirs)["final_size"] == 0).all()


def test_the_commands_agree_with_the_curves_of_an_unfinished_cube(cli):
    fill(SWEEP, "towns.zarr", at_most=20)
    expected = truth(episweep.open_cube("towns.zarr"), "65+")
    group = "towns.zarr", "--select=group=65+"
    for name, values in expected.items():
        printed = [point[name] for point in cli("summary", *group, "--json").json["points"]]
        np.testing.assert_allclose(printed, values)
    [point] = cli("compare", *group, "--select=scenario=shield", "--json").json["points"]
    assert point["averted"] == pytest.approx(-500 * np.diff(expected["final_size"]).item())
    assert "shares of the group" in cli("summary", *group).out
    everyone = cli("summary", "towns.zarr", f"--select=group={','.join(GROUPS)}", "--json").json
    assert [point["point"]["group"] for point in everyone["points"]] == GROUPS * 2

    for ending in ("csv", "parquet", "nc"):
        assert cli("export", *group, f"curves.{ending}").code == 0
    ill = episweep.open_cube("towns.zarr")["I_by_group"].sel(group="65+")
    assert (
        pd.read_csv("curves.csv")["I"].sum() == ill.sum() == xr.load_dataset("curves.nc")["I"].sum()
    )
    table = pd.read_csv(cli("export", *group, "--summaries").out.strip())
    np.testing.assert_allclose(table.groupby("scenario")["peak"].mean(), expected["peak"])
    file = cli("export", *group, "--estimates", "--select=scenario=shield").out.strip()
    assert pd.read_csv(file)["averted"].item() == pytest.approx(point["averted"])
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert (
            "towns, group = 65+" in Path(cli("plot", *group, "--format=svg").out[:-1]).read_text()
        )


def test_plain_zarr_tells_a_selection_too(tmp_path):
    fill(SWEEP, tmp_path / "towns.zarr")
    some = xr.open_zarr(tmp_path / "towns.zarr", consolidated=False).sel(group=["island"])
    assert (episweep.summary(some)["final_size"] == 0).all()


def test_what_a_cube_cannot_tell_of_a_group_is_said(cli):
    fill(SWEEP | {"record": ["I", "C"]}, "totals.zarr")
    answer = cli("summary", "totals.zarr", "--select=group=town")
    assert (answer.code, "only the totals of all groups" in answer.err) == (2, True)
    runs = episweep.simulate(TOWNS, replicas=3, seed=1, record=["I", "C_by_group"])
    with pytest.warns(EpisweepWarning, match="has I only for all groups"):
        assert "peak" not in episweep.summary(runs.sel(group="town"))
    with pytest.raises(EpisweepError, match="without drop=True"):
        episweep.summary(cube().sel(group="town", drop=True))
    coarse = episweep.simulate(TOWNS, replicas=3, seed=1, record_every=10)
    with pytest.warns(EpisweepWarning, match="smaller record_every"):
        episweep.summary(coarse.sel(group="town"))
    assert "final_size" not in episweep.summary(cube().sel(group="town", time=slice(0, 30)))


def test_a_plug_ins_groups_are_counted_in_people():
    curves = ["C", "C_by_group"]

    @episweep.model(curves=curves, groups=["a", "b"], t_max=4, population=lambda p: 1000)
    def steady(p, rng, times):
        return 7 * times, np.outer(times, [2, 5])

    runs = episweep.simulate(steady, replicas=2, seed=1)
    assert json.loads(runs.attrs["definition"])["model"] == "steady"
    with pytest.warns(EpisweepWarning, match="sizes are in people"):
        assert episweep.summary(runs.sel(group=["b"]))["final_size"].item() == 20


def test_a_threshold_and_sobol_indices_are_of_the_selected_group():
    apart = TOWNS | {"method": "ode", "contacts": np.diag([6, 8, 9]), "t_max": 600}
    scan = episweep.simulate(apart, pairs=5e8, first=10, beta=[0.01, 0.017, 0.022, 0.028])
    found = episweep.threshold(scan.sel(group=["town", "65+"]), "beta")
    true = 0.15 / np.array([6, 8])
    assert (found["threshold_low"] <= true).all() and (true <= found["threshold_high"]).all()

    ranges = {name: between(1, 50) for name in ("first_town", "first_island")}
    sweep = {"model": apart | {"t_max": 20}, "parameters": ranges, "sensitivity": {"samples": 16}}
    design = selected(in_memory(sweep | {"seed": 1}), ["group=island"])
    total = Sensitivity(design).compute()["total"]
    assert total.sel(parameter="first_town") < 1e-6 < 0.5 < total.sel(parameter="first_island")
