"""What each figure draws, and that nothing in it is clipped, overlapping or unlabelled."""

import io
import itertools
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

import episweep
from episweep import Parameter, plots
from episweep.analysis.calibration.result import tree_of
from episweep.analysis.plots.figures import Choices, draw, overview
from episweep.analysis.plots.of_cases import growth_figure
from episweep.analysis.plots.saving import rendered
from episweep.tracking.fits.results import write_result
from tests.analysis.exponents.test_limits import percolation
from tests.analysis.thresholds.local import search, searched_cube
from tests.analysis.thresholds.test_estimates import hill
from tests.released.test_interface import CASES
from tests.sweeps.fits.local import between, fit_here, school
from tests.sweeps.small import fill, small

matplotlib.use("agg")

HOSTILE = ["<script>alert(1)</script>", r"$\frac$ and $x", "a very long label " * 9]


@episweep.model(parameters={"label": Parameter(str, "")}, curves=["I"], t_max=9)
def labelled(p, rng, times):
    return rng.poisson(1 + times**2)


@cache
def cube(which):
    contact = {"model": "ising-contact", "L": 40, "t_max": 30, "replicas": 12, "seed": 1}
    return episweep.simulate(
        **{
            "one": contact | {"T": 0.3},
            "forty": contact | {"T": np.linspace(0.1, 1, 40), "L": 20},
            "grid": contact | {"T": [0.2, 0.4, 0.6], "D": [2.5, 3], "L": 20},
            "extinct": contact | {"model": "ising-airborne", "T": [0.001, 0.002], "L": 4},
            "hostile": {"model": labelled, "label": HOSTILE, "replicas": 5, "seed": 1},
        }[which]
    )


@cache
def noisy_fit():
    data = {"values": [3, 5, 9, 14, 22, 40, 61, 90, 140, 190], "match": "I"}
    parameters = {"transmission": between(0.01, 0.1), "sources": ["infectious", "ever-infected"]}
    keys = {"replicas": 4, "trials": 20, "seed": 1, "uncertainty": {"simulations": 120}}
    return fit_here({"model": "chain-binomial", "data": data, "parameters": parameters} | keys)


def assert_tidy(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    shown = [ax for ax in figure.axes if ax.get_visible()]
    assert shown
    boxes = [ax.get_tightbbox(canvas.get_renderer()) for ax in shown]
    page = figure.bbox.padded(1)
    boxes += [each.get_window_extent() for each in (*figure.legends, *figure.texts)]
    assert all(page.contains(box.x0, box.y0) and page.contains(box.x1, box.y1) for box in boxes)
    assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in itertools.combinations(boxes, 2))
    for axis in (each for ax in shown for each in (ax.xaxis, ax.yaxis)):
        assert not overprinted(axis)
    return shown


def overprinted(axis):
    low, high = sorted(axis.get_view_interval())
    drawn = [text for text in axis.get_ticklabels(which="both") if text.get_text()]
    texts = [text for text in drawn if low <= text.get_position()[axis.axis_name == "y"] <= high]
    boxes = [text.get_window_extent() for text in texts if not text.get_rotation()]
    return any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def new_axes():
    return Figure().add_subplot()


@pytest.mark.system
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("which", "kind"),
    [
        *itertools.product(["one", "forty", "extinct", "hostile"], ["curves", "growth", "limits"]),
        *itertools.product(["forty", "extinct", "hostile"], ["scan"]),
        ("forty", "root"),
        ("forty", "sizes"),
        ("extinct", "sizes"),
        ("grid", "scan"),
        ("grid", "map"),
    ],
)
def test_a_cubes_figure_is_tidy(which, kind):
    for ax in assert_tidy(draw(cube(which), kind)):
        assert ax.get_ylabel()
        assert ax.get_xlabel() or ax.get_label() == "<colorbar>"


def test_a_fits_figures_are_tidy():
    assert overview(noisy_fit()) == ["fit", "history", "importance", "pairs"]
    for kind in overview(noisy_fit()):
        assert_tidy(draw(noisy_fit(), kind))


@pytest.mark.parametrize("name", plots.__all__)
@pytest.mark.parametrize("wrong", ["results/c.zarr", None])
def test_the_wrong_kind_of_argument_is_refused_by_name(name, wrong):
    with pytest.raises(episweep.EpisweepError, match=r"needs|shows one time|has no"):
        getattr(plots, name)(wrong, *[1] * (name == "graph_growth"))


def test_a_fit_is_drawn_as_it_is_and_a_cube_is_not_taken_for_one():
    losses = plots.history(noisy_fit(), ax=new_axes()).lines[0].get_ydata()
    assert np.array_equal(losses, noisy_fit().trials["loss"], equal_nan=True)
    for plot in (plots.fitted, plots.history, plots.pairs, plots.sensitivity):
        with pytest.raises(episweep.EpisweepError, match="This one has no"):
            plot(cube("one"))


def test_the_check_notices_a_clipped_label():
    figure = Figure((2, 2))
    figure.add_subplot().set_ylabel("far out", labelpad=100)
    with pytest.raises(AssertionError):
        assert_tidy(figure)


def test_curves_are_means_of_finished_replicas_within_their_bands():
    partial = cube("one").copy(deep=True)
    partial["status"][5:] = 0
    ax = new_axes()
    assert plots.curves(partial, "I", ax=ax) is ax
    finished = partial["I"][:5]
    assert np.allclose(ax.lines[0].get_ydata(), finished.mean("replica"))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        finished.quantile(0.95, "replica").max()
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t (steps)", "infectious, I")


def test_the_fitted_law_has_the_exponents_slope_across_its_window():
    ax = plots.log_log(cube("one"), "C", window=(4, 12), ax=new_axes())
    [(times, law)] = [line.get_data() for line in ax.lines if line.get_linestyle() == "--"]
    assert times[[0, -1]].tolist() == [4, 12]
    nu = episweep.exponents(cube("one"), (4, 12))["nu"].item()
    assert np.polyfit(np.log(times), np.log(law), 1)[0] == pytest.approx(nu)
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"slope ν = {nu:.2f} ±")


def test_a_scan_and_a_map_show_each_points_value():
    grid = cube("grid").isel(T=[2, 0, 1])
    means = cube("grid")["peak"].mean("replica")
    lines = plots.scan(grid, "peak", ax=new_axes()).containers
    assert [line.get_label() for line in lines] == ["D = 2.5", "D = 3"]
    assert np.allclose([line[0].get_ydata().astype(float) for line in lines], means.T)
    ax = plots.heat_map(grid, "peak", ax=new_axes())
    assert np.allclose(ax.images[0].get_array(), means)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["0.2", "0.4", "0.6"]


@episweep.model(parameters={"mu": Parameter(float, 1), "a": Parameter(float, 1)}, curves=["I"])
def power(p, rng, times):
    return p.a * times ** (2 * p.mu)


def test_a_rate_called_mu_is_not_taken_for_the_exponent():
    runs = episweep.simulate(power, mu=[0.5, 1], a=[1, 2], replicas=3, seed=1)
    ax = plots.scan(runs, "mu", x="mu", window=(5, 50), ax=new_axes())
    assert np.allclose(np.array(ax.containers[0][0].get_data(), float), [[0.5, 1], [1, 2]])
    assert ax.get_xlabel() == plots.scan(runs, "peak", x="mu", ax=new_axes()).get_xlabel() == "μ"
    ax = plots.heat_map(runs, "mu", window=(5, 50), ax=new_axes())
    assert np.allclose(ax.images[0].get_array(), [[1, 1], [2, 2]])


def test_degrees_follow_their_law():
    ax = plots.degrees(episweep.barabasi_albert(20_000, 3), m=3, ax=new_axes())
    k, share = (np.asarray(values, float)[:8] for values in ax.containers[0][0].get_data())
    assert share == pytest.approx(24 / (k * (k + 1) * (k + 2)), rel=0.15)


def test_waves_are_marked():
    curve = fit_here(school()).curve
    later = curve.assign_coords(date=curve["date"] + 20)
    marks = [
        line
        for line in plots.fitted([curve, later], ax=new_axes()).lines
        if line.get_linestyle() == ":"
    ]
    assert [line.get_xdata()[0] for line in marks] == [0, 20]


def test_users_text_stays_text_in_figures():
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        drawn = rendered(draw(cube("hostile"), "scan", Choices(["peak"])), "svg").decode()
    assert r"$\frac$ and $x" in drawn


def test_the_commands_write_what_they_say(cli):
    fill(small({"D": [2, 3]}), "results/small.zarr", at_most=17)
    assert (
        cli("plot", "results/small.zarr", "--quantity=peak").out
        == "results/figures/small-scan-quantity=peak.png\n"
    )
    assert Path("results/figures/small-scan-quantity=peak.png").read_bytes().startswith(b"\x89PNG")
    one = cli("plot", "results/small.zarr", "--select=T=0.30", "--select=D=3", "--format=pdf")
    assert Path(one.out.strip()).read_bytes().startswith(b"%PDF")
    assert one.out.endswith("small-curves-T=0.30-D=3.pdf\n")

    write_result(tree_of(fit_here(school())), "school.fit.nc")
    assert cli("plot", "school.fit.nc", "fit.svg").code == 0

    for mistake, message in [
        (["results/small.zarr", "--select=T=9"], "no T = 9. It has 0.3, 0.5"),
        (["results/small.zarr", "--kind=scna"], "Did you mean 'scan'?"),
        (["results/small.zarr", "--quantity=size"], "Unknown quantity 'size'"),
        (["results/small.zarr", "--kind=map", "--select=D=2"], "needs two parameters"),
        (["results/small.zarr", "figure.gif"], "end it in .png"),
        (["school.fit.nc", "--kind=pairs"], "has no samples"),
    ]:
        answer = cli("plot", *mistake)
        assert (answer.code, message in answer.err) == (2, True), answer.err


def test_the_local_slope_that_is_drawn_is_that_of_the_exponents():
    cube = episweep.simulate("ising-contact", T=0.3, L=60, t_max=20, replicas=10, seed=1)
    expected = episweep.exponents(cube)["nu_local"].values
    assert 1 < expected[10] < 3
    x, y = episweep.plots.local_slope(cube, "C").lines[0].get_data()
    np.testing.assert_allclose(y, expected[np.asarray(x, int)], rtol=1e-6)


def test_the_limit_is_drawn_where_the_local_slopes_lead():
    runs = percolation(0.7, replicas=100)
    ax, fit = plots.limit(runs, "C", ax=new_axes()), episweep.exponents(runs)
    slopes, star = (container.lines[0] for container in ax.containers)
    assert (star.get_xdata()[0], star.get_ydata()[0]) == (0, fit["nu_limit"])
    [law] = [line for line in ax.lines if line.get_linestyle() == "--"]
    late = slopes.get_xdata() < law.get_xdata()[1]
    expected = np.interp(slopes.get_xdata()[late], *law.get_data())
    np.testing.assert_allclose(slopes.get_ydata()[late], expected, atol=0.005)
    assert "limit 2.0" in plots.log_log(runs, "C", ax=new_axes()).get_legend().texts[0].get_text()
    with pytest.raises(episweep.EpisweepError, match="no radius"):
        plots.limit(cube("one"), "radius")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_thresholds_are_drawn_alone_and_as_a_phase_diagram():
    searched = searched_cube(search(hill, {"threshold": [1, 1.3], "x": between(0, 2)}, 0.1))
    [ax] = assert_tidy(draw(searched, "threshold"))
    heights = ax.containers[0].lines[0].get_ydata().tolist()
    assert heights == episweep.threshold(searched)["threshold"].values.tolist()
    spreads = next(each for each in ax.collections if each.get_label() == "spreads")
    assert spreads.get_paths()[0].vertices[:, 1].max() == max(heights)
    [ax] = assert_tidy(draw(searched.sel(threshold=1), "threshold"))
    assert ax.get_title("left").startswith("Threshold at x = ")
    [ax] = assert_tidy(draw(cube("forty"), "threshold", Choices(x="T")))
    assert "final size" in ax.get_ylabel()


def legend_of(ax):
    handles, labels = ax.get_legend_handles_labels()
    lines = [each[0] if isinstance(each, tuple) else each for each in handles]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    assert len({to_hex(line.get_color()) for line in lines}) == len(lines)
    return labels


def test_cubes_and_quantities_on_the_same_axes_get_their_own_colours_and_names():
    one, grid = cube("one"), cube("grid")
    for plot in (plots.curves, plots.root, plots.log_log):
        ax = plot(one, "I", label="$mine", ax=new_axes())
        first, second = legend_of(plot(one.assign_attrs(name="other"), "I", ax=ax))
        assert first.startswith(r"\$mine") and second.startswith("other")
    ax = plots.scan(grid, "final_size", ax=plots.scan(grid, "peak", ax=new_axes()))
    assert legend_of(ax) == [f"{q}, D = {D}" for q in ("peak", "final size") for D in (2.5, 3)]
    assert ax.get_ylabel() == "share of the population"
    shares, times = draw(grid, "scan", Choices(["peak", "peak_time", "final_size"])).axes
    assert (len(legend_of(shares)), len(legend_of(times))) == (4, 2)


def test_a_bar_on_a_share_stays_within_0_and_1():
    runs = episweep.simulate("chain-binomial", contacts=[1, 3, 20], initial=1, replicas=4, seed=2)
    for name in ("final_size", "major", "ended"):
        [bars] = plots.scan(runs, name, ax=new_axes()).containers[0][2]
        ends = np.concatenate([each[:, 1] for each in bars.get_segments() if len(each)])
        assert 0 <= ends.min() < ends.max() <= 1 + 1e-12


@pytest.mark.parametrize("N", [[10**5, 2 * 10**5, 3 * 10**5], [10, 20, 50, 400], [1e-5, 1e-3, 1e9]])
def test_ticks_do_not_overprint_on_narrow_axes(N):
    runs = episweep.simulate(power, a=N, replicas=2, t_max=3, seed=1)
    ax = plots.scan(runs, "peak", ax=Figure((1.6, 2)).add_subplot())
    FigureCanvasAgg(ax.figure).draw()
    assert len(ax.get_xticks()) > 1 and not overprinted(ax.xaxis)
    ax.set_xticks(np.linspace(N[0], N[-1], 12), ["100000"] * 12)
    assert overprinted(ax.xaxis)


def test_the_overview_keeps_mu_where_some_points_have_it_and_has_no_empty_panel():
    some = episweep.simulate("ising-contact", L=60, D=[-3, 0, 4], t_max=30, replicas=30, seed=1)
    labels = [ax.get_ylabel() for ax in draw(some, "scan").axes]
    assert any("slope μ" in each for each in labels) and any("major" in each for each in labels)
    none = episweep.simulate("sir-ode", beta=[0.2, 0.3])
    assert overview(none) == ["scan", "curves"]
    assert not any("slope" in ax.get_ylabel() for ax in draw(none, "scan").axes)


def test_the_bars_of_final_sizes_hold_every_replica():
    ax = plots.final_sizes(cube("one"), major=0.1, ax=new_axes())
    shares, edges, _ = ax.patches[-1].get_data()
    assert shares.sum() == pytest.approx(1) and ax.lines[0].get_xdata()[0] == 0.1
    assert shares[edges[1:] > 0.1].sum() == pytest.approx((cube("one")["final_size"] > 0.1).mean())


def test_a_growth_curve_is_drawn_on_to_its_slowdown(cli):
    Path("cases.csv").write_text(CASES)
    assert cli("growth", "cases.csv", "--slowdown=5", "--plot=curve.pdf").code == 0
    assert Path("curve.pdf").read_bytes().startswith(b"%PDF")
    fit = episweep.growth(episweep.read_cases("cases.csv"), "logistic")
    total, _ = assert_tidy(growth_figure(fit, 5))
    data, _, ahead, _ = total.lines
    assert data.get_ydata().tolist() == fit.observed.tolist()
    assert ahead.get_ydata()[-1] == pytest.approx(fit.slowdown(5)[1])


def test_a_text_keeps_its_place_and_a_caption_its_cautions():
    ax, names = new_axes(), ["infectious", "ever-infected"]
    for order in (names, names[::-1]):
        runs = episweep.simulate("chain-binomial", sources=order, t_max=9, replicas=5, seed=1)
        plots.scan(runs, "final_size", ax=ax)
    first, second = (dict(zip(*each[0].get_data(), strict=True)) for each in ax.containers)
    assert first == second and "still running" in ax.get_title("left").replace("\n", "")
    changes = episweep.compare(cube("grid"), {"D": 3})
    assert "Difference from D=3" in plots.heat_map(changes, "peak", ax=new_axes()).get_title("left")
    with pytest.raises(episweep.EpisweepError, match="Unknown curve 'peak'"):
        plots.curves(runs, "peak")


def test_single_runs_are_drawn_as_they_are():
    runs = episweep.simulate("chain-binomial", contacts=[5, 10], seed=1)
    ax = draw(runs, "scan").axes[0]
    assert ax.containers[0][0].get_ydata().tolist() == runs["final_size"][:, 0].values.tolist()
    assert ax.get_title("left").startswith("Single runs")


@pytest.mark.parametrize(("which", "kind"), [("one", "growth"), ("grid", "map")])
def test_a_png_has_the_pixels_that_matplotlib_saves(which, kind):
    choices = Choices(["peak"] if kind == "map" else [])
    draw(cube(which), kind, choices).savefig(plain := io.BytesIO(), dpi=150)
    quick = Image.open(io.BytesIO(rendered(draw(cube(which), kind, choices), "png")))
    assert np.array_equal(quick, Image.open(plain))
    assert quick.info["dpi"] == pytest.approx((150, 150), abs=0.1)
