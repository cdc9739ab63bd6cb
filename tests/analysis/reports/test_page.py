"""What a page holds, read without a browser. The pictures are left to those tests."""

import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepWarning
from episweep.analysis.answers import answer_of_cube
from episweep.analysis.calibration.result import tree_of
from episweep.analysis.ensembles.curves import mean_and_band
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.indexing import chunks
from episweep.analysis.indexing.selection import selected
from episweep.analysis.indexing.status import Status
from episweep.analysis.interface.estimates import BOUNDS, Estimate
from episweep.analysis.interface.tables import Cell, Table
from episweep.analysis.overview import PointResults
from episweep.analysis.reports import of_cubes, page as pages, pictures
from episweep.analysis.reports.packing import packed
from episweep.analysis.reports.page import report
from episweep.analysis.reports.parts import Page
from episweep.analysis.reports.points import Points
from episweep.analysis.reports.setting import setting_of
from episweep.analysis.reports.tables import number_in
from episweep.tracking.fits.results import write_result
from tests.analysis.reports import samples
from tests.analysis.reports.samples import numbers_in, parts_of, rows_in, text_of
from tests.analysis.thresholds.local import search, searched_cube
from tests.sweeps.fits.local import between, fit_here, school
from tests.sweeps.posteriors import fit_with
from tests.sweeps.small import expected, fill, small

pytestmark = pytest.mark.filterwarnings("error:The report is incomplete")


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    monkeypatch.setattr(pictures, "overview", lambda *_: [])


def assert_close(found, wanted):
    np.testing.assert_allclose(found, np.asarray(wanted, float), rtol=1e-6)


def test_every_group_at_every_point_has_the_curves_and_estimates_of_python():
    cube = samples.ages()
    parts = parts_of(report(cube))
    assert len(rows_in(parts["Curves"])) == 12 * 4
    for group in samples.AGES:
        point = cube.sel(beta=0.05, group=group)
        drawn = numbers_in(parts["Curves"], "I", beta="0.05", group=group)
        assert_close(drawn, np.vstack(mean_and_band(point, "I_by_group", True)))
    total = numbers_in(parts["Curves"], "C", beta="0.085", group="all groups")[0]
    assert_close(total, cube["C"].sel(beta=0.085).mean("replica"))
    seniors = episweep.summary(cube.sel(group="seniors")).sel(beta=0.05)
    found = numbers_in(parts["Estimates"], "final_size", beta="0.05", group="seniors")
    assert_close(found, [seniors["final_size" + end] for end in BOUNDS])
    assert {"final_C_children", "reproduction_number", "ended"} <= without_group(parts)
    assert not {"final_size", "peak"} & without_group(parts)
    by_group = parts["By group: outbreaks, with 95% intervals"]["figures"]
    assert not any(each["name"].startswith("final_C_") for each in by_group)


def without_group(parts):
    return {each["name"] for each in parts["Estimates"]["series"] if each["ignores"] == "group"}


def test_selected_groups_are_not_given_each_other_s_numbers():
    parts = parts_of(report(selected(samples.ages(), ["group=adults,seniors", "beta=0.05,0.06"])))
    assert {"final_C_adults", "reproduction_number"} <= without_group(parts)


def test_the_copies_of_a_baseline_are_not_counted_as_run():
    cube = samples.lockdowns().copy(deep=True)

    def subject():
        of_cubes._count_replicas(page := Page("A sweep"), cube, Points(cube))
        return page.subject

    assert subject() == "A sweep at 13 points. Replicas: 260 done"
    cube["status"].loc[{"lockdown_start": samples.STARTS[:2]}] = Status.PENDING
    assert subject() == "A sweep at 13 points. Replicas: 220 done, 40 pending"


def test_one_value_of_a_search_is_shown_without_advice_on_its_threshold():
    cube = searched_cube(search("branching", {"R0": between(0.2, 2.2)}, 1, t_max=16, name="s"))
    text = text_of(report(cube.isel(R0=[-1])))
    assert "This is a selection from a sweep" in text and "Thresholds of R0" not in text


def test_changes_have_their_units_and_scenarios_are_sentences():
    cube = samples.lockdowns().copy()
    cube["time"] = cube["time"].assign_attrs(unit="days")
    assert setting_of(cube) == [
        "The change lockdown: contacts × 0.3, from lockdown_start (in days) for 30 days.",
        "The scenario “none” makes no change.",
        "The scenario “lockdown” makes the change lockdown.",
    ]
    cube.attrs["parameters"] = '{"lockdown_start": 20, "lockdown_duration": 1}'
    assert setting_of(cube)[0].endswith("from day 20 for 1 day.")


def test_a_note_has_no_backticks_and_only_a_long_name_is_broken():
    (page := Page("")).add("Tables", Table("T", {}, {"major": ["1"]}, ["so `major` is cut"]))
    assert page.sections["Tables"][0].notes == ["so major is cut"]
    broken = pages._prose("t_max < probability_per_contact")
    assert broken == "t_max &lt; probability_<wbr>per_<wbr>contact"


def test_it_opens_with_the_answer_and_explains_its_symbols():
    cube = samples.lockdowns()
    text = text_of(report(cube, ["N=2000"]))
    answer = answer_of_cube(PointResults.for_overview(cube))
    assert text.index(answer.text) < text.index(answer.trust[0]) < text.index("Symbols")
    assert "Only a selection is shown: N=2000." in text and "NaN" not in text
    symbols = text.rpartition("Symbols")[2].partition("Origin")[0]
    assert all(f" {name} " in symbols for name in ("averted", "lockdown_start", "I", "±"))


def test_a_page_without_room_keeps_the_extremes_and_says_what_it_lacks(monkeypatch):
    monkeypatch.setattr(of_cubes, "MOST_ESTIMATES", 1)
    monkeypatch.setattr(pages, "MOST_BYTES", 0)
    monkeypatch.setattr(pages, "_FEWEST_NUMBERS", 1000)
    averted = episweep.compare(cube := samples.lockdowns())["averted"].sel(scenario="lockdown")
    best = {"scenario": "lockdown", "lockdown_start": f"{averted.idxmax().item():g}"}
    parts = parts_of(page := report(cube))
    for title in ("Estimates", "Curves"):
        assert best in (rows := rows_in(parts[title])) and len(rows) < 24
        assert f"room for {len(rows)} of the 24 points" in parts[title]["notes"][0]
    assert_close(numbers_in(parts["Estimates"], "averted", **best)[0], averted.max())
    [series, *_] = parts["Curves"]["series"]
    wanted = cube["I"].sel(scenario="lockdown", lockdown_start=averted.idxmax()).mean("replica")
    assert_close(numbers_in(parts["Curves"], "I", **best)[0], wanted.sel(time=series["times"]))
    [table] = (each for title, each in parts.items() if title.startswith("Difference"))
    top = table["figures"][0]["ranks"].argmax()
    assert table["labels"][1]["cells"][top] == best["lockdown_start"]
    assert "--select" in text_of(page) and "of the 151 recorded times" in text_of(page)


@settings(max_examples=30)
@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 60), st.integers(0, 99))
def test_the_points_that_are_kept_hold_every_extreme_and_fit_their_room(shape, most, seed):
    rng = np.random.default_rng(seed)
    points = Points(xr.Dataset({"x": (["scenario", "a", "b"][: len(shape)], np.zeros(shape))}))
    asked = np.flatnonzero(rng.random(points.count) < rng.choice([0.7, 1]))
    values = rng.random((2, points.count))
    places, grid = points.kept(asked, [*values, np.full(points.count, np.nan)], most)
    assert set(grid) <= set(places) <= set(asked) and len(places) <= max(most, 5)
    for each in values if len(asked) else ():
        assert {each[asked].min(), each[asked].max()} <= set(each[places])


def test_blocks_and_batches_give_the_curves_of_the_whole(monkeypatch):
    whole = parts_of(report(cube := samples.shielded()))["Curves"]
    for function in (chunks.chunk_selections, chunks.finished_batches):
        monkeypatch.setattr(function, "__defaults__", (4000,))
    for ours, theirs in zip(
        parts_of(report(cube))["Curves"]["series"], whole["series"], strict=True
    ):
        assert_close(ours["values"], theirs["values"])
        assert_close(ours["bands"][0][1:], theirs["bands"][0][1:])


def test_the_draws_of_a_posterior_are_taken_together():
    fit = fit_with({"transmission": np.linspace(0.03, 0.05, 20).tolist()})
    cube = expected({"posterior": fit, "seed": 1, "draws": 20, "replicas": 2, "t_max": 20})
    curves = parts_of(report(cube))["Curves"]
    assert not curves["keys"]
    assert_close(numbers_in(curves, "I")[0], cube["I"].mean(["draw", "replica"]))


def test_single_runs_are_shown_without_intervals():
    cube = expected(small(replicas=1))
    parts = parts_of(page := report(cube))
    lacking = text_of(page).rpartition("Not shown")[2].partition("Origin")[0]
    assert "All outbreaks: one replica" in lacking and lacking.count("All outbreaks") == 1
    assert_close(numbers_in(parts["Estimates"], "peak", T="0.5"), cube["peak"].sel(T=0.5).item())
    assert "The one run at each point" in parts and not parts["Curves"]["series"][0]["bands"]


def test_a_deterministic_model_claims_no_interval():
    parts = parts_of(report(episweep.simulate("sir-ode", beta=[0.2, 0.3], N=1e6, t_max=60)))
    series = [*parts["Estimates"]["series"], *parts["Curves"]["series"]]
    assert "growth_rate" in [each["name"] for each in series]
    assert not any(each["bands"] or each["about"] for each in series)


def test_a_failed_analysis_or_figure_costs_only_its_own_part(monkeypatch):
    monkeypatch.setattr(Exponents, "compute", lambda _: 1 / 0)
    monkeypatch.setattr(pictures, "overview", lambda *_: ["collapse"])
    with pytest.warns(EpisweepWarning, match="The report is incomplete"):
        page = report(samples.lockdowns())
    assert {"Estimates", "Curves", "All outbreaks, with 95% intervals"} <= parts_of(page).keys()
    assert "ZeroDivisionError" in text_of(page) and "No collapse figure." in text_of(page)


@settings(max_examples=25)
@given(st.text('</script>"\\\u2028é\ud800'), st.lists(st.floats(width=32)))
def test_any_text_and_numbers_come_back_and_cannot_end_their_element(text, numbers):
    found = samples.unpacked(data := packed({"text": text, "numbers": np.array(numbers)}))
    assert found["text"] == text and "<" not in data
    np.testing.assert_array_equal(found["numbers"], numbers)


def test_a_cell_is_sorted_by_its_number():
    cells = ["1,200 to 1,300", "-0.5 ± 0.1", "−3", "2e-05", "1.2e6 (1e6 to 2e6)", "45%", "13-32"]
    assert list(map(number_in, cells)) == [1200, -0.5, -3, 2e-5, 1.2e6, 45, 13]
    assert number_in(Cell.of("1.0 ± 0.1", Estimate(1.04, 1, 1.1))) == 1.04
    assert all(math.isnan(number_in(cell)) for cell in ("-", "", "none", "infant", "2nd wave"))


def test_the_command_takes_each_stored_result_or_says_why_not(cli):
    fill(small({"D": [2, 3]}), "small.zarr", at_most=17)
    fill(small(), "empty.zarr", at_most=0)
    write_result(tree_of(fit_here(school(trials=5))), "school.fit.nc")
    write_result(ahead := samples.forecast(), "cases-1a.forecast.nc")
    write_result(ahead.assign_attrs(kind="likelihood"), "cases-1a.likelihood.nc")

    def written(source):
        return Path(cli("report", source).out.strip()).read_text("utf-8")

    assert "17 done, 3 pending" in written("small.zarr")
    next(file for file in Path("small.zarr/I/c").rglob("*") if file.is_file()).write_text("junk")
    said = cli("report", "small.zarr").err
    assert said.count("incomplete") == 1 and "damaged" in said
    assert "10 pending" in (empty := written("empty.zarr")) and "<article" not in empty
    assert "R² = 0.97" in (fit := written("school.fit.nc")) and len(fit) < 100_000  # no plotly
    chart = parts_of(written("cases-1a.forecast.nc"))["The forecast"]
    [name] = (name for name in ahead if "quantile" in ahead[name].dims)
    wanted = ahead[name].sel(region="south", quantile=[0.5, 0.025, 0.975]).T
    assert_close(numbers_in(chart, name, region="south")[:, -2:], wanted)
    assert Path("cases-1a.forecast.html").is_file()
    assert "A likelihood has no report" in cli("report", "cases-1a.likelihood.nc").err
    south = cli("report", "cases-1a.forecast.nc", "south.html", "--select=region=south")
    assert south.code == 0 and "region=south" in Path("south.html").read_text("utf-8")
    assert "south" in cli("report", "cases-1a.forecast.nc", "--select=region=sooth").err
    assert "no readable result" in cli("report", "lost.backtest.nc").err


@pytest.mark.system
def test_a_report_of_10_000_points_holds_all_their_estimates_in_under_10_mb():
    rates = {"transmission": np.linspace(0.01, 0.05, 100), "gamma": np.linspace(0.02, 0.2, 100)}
    cube = episweep.simulate("chain-binomial", replicas=4, t_max=40, seed=1, **rates)
    # Noise, so that the curves gain nothing from compression.
    rng = np.random.default_rng(1)
    cube = cube.assign({n: cube[n] * rng.lognormal(0, 9, cube[n].shape) for n in "SR"})
    page = report(cube)
    assert len(page.encode()) < 10_000_000
    parts = parts_of(page)
    assert len(rows_in(parts["Estimates"])) == 10_000 > len(rows_in(parts["Curves"])) > 1000
    assert len(parts["All outbreaks, with 95% intervals"]["labels"][0]["cells"]) == 10_000
