"""A question to each kind of report, answered by clicking, in two browsers and at two widths."""

import re
import threading
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import episweep
from episweep.analysis.ensembles.sobol import Sensitivity
from episweep.analysis.optima import Optima
from episweep.analysis.reports.page import report
from episweep.analysis.scaling.analysis import Scaling
from episweep.analysis.thresholds.analysis import Thresholds
from episweep.cli import main
from episweep.tracking import storage
from tests.analysis.reports import samples
from tests.analysis.reports.samples import HOSTILE
from tests.analysis.thresholds.local import search, searched_cube
from tests.browsers import BROWSERS, DESKTOP, PHONE, launched
from tests.sweeps.fits.local import between, fit_here, school
from tests.sweeps.searches.optimum.local import lockdown, searched
from tests.sweeps.searches.test_scaling import percolation
from tests.sweeps.small import expected, fill
from tests.tracking.storage.conftest import s3  # noqa: F401

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("error:The report is incomplete")]

RESULTS = {
    "ages": samples.ages,
    "hostile": samples.hostile,
    "forecast": samples.forecast,
    "backtest": lambda: samples.forecast(backtest=True),
    "fit": lambda: fit_here(school()),
    "threshold": lambda: searched_cube(
        search("branching", {"R0": between(0.2, 2.2)}, 0.1, t_max=32)
    ),
    "scaling": lambda: searched_cube(percolation(0.5, most=400, L=40)),
    "optimum": lambda: searched(
        lockdown({"minimise": "peak", "over": ["lockdown_start"]}, factor=0.4)
    )[0],
    "sensitivity": lambda: expected(
        {
            "model": "sir-ode",
            "seed": 1,
            "t_max": 60,
            "sensitivity": {"quantity": "peak", "samples": 16},
            "parameters": {"beta": between(0.3, 0.31), "gamma": between(0.05, 0.2)},
        }
    ),
    "many": lambda: episweep.simulate(
        "chain-binomial",
        transmission=np.linspace(0.02, 0.22, 21),
        gamma=np.linspace(0.05, 0.15, 11),
        t_max=60,
        replicas=3,
        seed=1,
    ),
}
WATCH = """
window.refused = [];
addEventListener("securitypolicyviolation", (event) => refused.push(event.blockedURI));
"""
SMALLEST_TEXT = """() => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  const sizes = [];
  while (walker.nextNode()) {
    const parent = walker.currentNode.parentElement;
    const isSeen = walker.currentNode.data.trim() && parent.getClientRects().length;
    const size = parseFloat(getComputedStyle(parent).fontSize);
    if (isSeen && parent.tagName !== "tspan") sizes.push(size); // which may be an exponent
  }
  return Math.min(...sizes);
}"""
# In pixels for an inch of each figure. At 84, its smallest text has nearly 10 pixels.
PICTURE_SCALES = "[...document.images].map((each) => 150 * each.width / each.naturalWidth)"
PLACE_OF = """(plot, [x, y]) => {
  const { xaxis, yaxis } = plot._fullLayout;
  return { x: xaxis._offset + xaxis.d2p(x), y: yaxis._offset + yaxis.d2p(y) };
}"""


@cache
def result(kind):
    return RESULTS[kind]()


@pytest.fixture(scope="module")
def file_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")

    @cache
    def written(kind):
        (file := folder / f"{kind}.html").write_text(report(result(kind)), "utf-8")
        return file

    return written


@pytest.fixture(scope="module")
def from_s3(s3, tmp_path_factory):  # noqa: F811
    with storage.locked(cube := f"{s3.uri}/lockdowns.zarr"):
        fill(samples.LOCKDOWNS, cube)
    file = tmp_path_factory.mktemp("s3") / "lockdowns.html"
    with pytest.raises(SystemExit) as ending:
        main(["report", cube, str(file)])
    assert not ending.value.code
    return file


class Reader:
    """A window, which notes each error, dialog and request."""

    def __init__(self, browser):
        self.page, self.heard = browser.new_page(), []
        page, hear = self.page, self.heard.append
        page.set_default_timeout(60_000)
        page.add_init_script(WATCH)
        page.on("pageerror", lambda error: hear(str(error)))
        page.on("console", lambda said: said.type == "error" and hear(said.text))
        page.on("dialog", lambda dialog: (hear(dialog.message), dialog.dismiss()))
        page.on("request", lambda asked: asked.url[:5] in ("file:", "data:") or hear(asked.url))

    def reset(self, size):
        self.page.goto("about:blank")
        self.page.set_viewport_size(size)
        self.heard.clear()

    def open(self, file, fragment=""):
        self.page.goto(file.as_uri() + fragment)
        self.page.wait_for_selector("html[data-ready]")
        return self.page

    def faults(self):
        return [*self.heard, *self.page.evaluate("refused")]


@pytest.fixture(scope="module", params=BROWSERS)
def window(request):
    with launched(request.param) as browser:
        yield Reader(browser)


@pytest.fixture(params=[DESKTOP, PHONE], ids=["desktop", "phone"])
def read(window, request):
    """Opens a report. Afterwards it must be quiet, within its window and legible."""
    window.reset(request.param)
    yield window.open
    assert window.faults() == []
    assert window.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert window.page.evaluate(SMALLEST_TEXT) >= 12
    assert min(window.page.evaluate(PICTURE_SCALES), default=96) >= 80


@pytest.fixture
def reader(window):
    """For what needs just one width."""
    window.reset(PHONE)
    return window


def close_to(wanted):
    """As far as four digits tell."""
    return pytest.approx(np.array(wanted, float).tolist(), rel=1e-3)


def part(page, title):
    return page.get_by_role("article", name=re.compile(f"^{title}"))


def pick(article, **choices):
    for label, text in choices.items():
        article.get_by_label(re.compile(rf"^{label}( \(.*\))?$")).select_option(label=text)


def tip_at(chart, x, y):
    plot = chart.locator(".plot")
    plot.evaluate("(each) => each.scrollIntoView({ block: 'center' })")
    chart.page.mouse.move(0, 0)
    (tip := chart.get_by_role("tooltip")).wait_for(state="hidden")
    plot.hover(position=plot.evaluate(PLACE_OF, [x, float(y)]), force=True)
    return tip.inner_text()


def numbers(text):
    return [
        float(each.replace(",", "")) for each in re.findall(r"(?<![\w.])-?\d[\d,]*\.?\d*", text)
    ]


def cells(table, row=0):
    """By their headings."""
    names = table.locator("thead button").all_text_contents()
    texts = table.locator("tbody tr").nth(row).locator("span, td").all_text_contents()
    return dict(zip(names, texts, strict=True))


def sort(table, name, clicks=1):
    for _ in range(clicks):
        # Playwright would stop scrolling while the button is still under the row labels.
        (button := table.get_by_role("button", name=name, exact=True)).evaluate(
            "(each) => each.scrollIntoView({ block: 'center', inline: 'end' })"
        )
        button.click()


def test_the_seniors_curve_at_one_point(read, file_of):
    runs = result("ages")["I_by_group"].sel(beta=0.07, group="seniors")
    mean, day = runs.mean("replica"), runs.mean("replica").idxmax().item()
    chart = part(page := read(file_of("ages")), "Curves")
    pick(chart, Compare="nothing", beta="0.07", group="seniors")
    assert numbers(chart.locator(".legend").inner_text()) == close_to([mean.max(), day])
    assert "At beta = 0.07, group = seniors." in chart.locator("figcaption").inner_text()
    _, at, value, _, *band = numbers(tip_at(chart, day, mean.max()))
    wanted = [mean.sel(time=at), *runs.sel(time=at).quantile([0.05, 0.95])]
    assert abs(at - day) <= 2 and [value, *band] == close_to(wanted)
    pick(chart, Compare="group")
    assert chart.locator(".legend .name").all_inner_texts() == ["all groups", *samples.AGES]
    assert "curves.at.group=seniors" in page.url


def test_the_best_lockdown_of_a_cube_in_s3(read, from_s3):
    found = episweep.compare(samples.lockdowns()).sel(scenario="lockdown")
    best = found.sel(lockdown_start=found["averted"].idxmax())
    start, page = best["lockdown_start"].item(), read(from_s3)
    assert start in numbers(page.locator("#answer").inner_text())
    sort(table := part(page, "Difference"), "averted", clicks=2)
    assert float(cells(table)["lockdown_start"]) == start != samples.STARTS[0]
    _, value, _, *ends = numbers(tip_at(part(page, "Estimates"), start, best["averted"]))
    wanted = [best[name] for name in ("averted", "averted_low", "averted_high")]
    assert [value, *ends] == close_to(wanted)


def test_a_threshold(read, file_of):
    found, page = Thresholds(result("threshold")).compute(), read(file_of("threshold"))
    wanted = [found[name].item() for name in ("threshold", "threshold_low", "threshold_high")]
    row = cells(part(page, "Thresholds of R0"))
    shown = numbers(f"{row['threshold of R0']} {row['95% interval']}")
    assert shown == pytest.approx(wanted, abs=0.01)
    assert pytest.approx(wanted[0], abs=0.01) in numbers(page.locator("#answer").inner_text())
    assert "skipped" not in page.locator("body").inner_text()
    page.get_by_role("link", name="Symbols").click()
    assert 0 <= page.locator("#symbols").bounding_box()["y"] < page.viewport_size["height"]
    assert "R0" in page.locator("#symbols dt").all_inner_texts()


def test_the_threshold_of_a_collapse(read, file_of):
    found, page = Scaling(result("scaling")).compute(), read(file_of("scaling"))
    shown, margin = numbers(cells(part(page, "Scaling in beta"))["threshold of beta"])[:2]
    assert shown == pytest.approx(found["threshold"].item(), abs=min(margin / 5, 0.005))
    size = page.get_by_alt_text("The scan, and its collapse").bounding_box()
    assert (size["height"] > size["width"]) == (page.viewport_size == PHONE)  # its panels stack


def test_the_best_choice_of_an_optimum(read, file_of):
    best, page = Optima(result("optimum")).compute(), read(file_of("optimum"))
    start = best["lockdown_start"].item()
    assert start in numbers(page.locator("#answer").inner_text())
    sort(table := part(page, "The choices, best first"), "verdict")
    assert (cells(table)["verdict"], float(cells(table)["lockdown_start"])) == ("best", start)


def test_a_fitted_value(read, file_of):
    fit, page = result("fit"), read(file_of("fit"))
    sort(table := part(page, "Parameters"), "Best")
    assert cells(table)["Parameter"] == "gamma"
    shown = numbers(f"{cells(table)['Best']} {cells(table)['95% interval']}")
    assert shown == pytest.approx([fit.best["gamma"], *fit.intervals["gamma"]], 1e-2)
    assert not page.get_by_text("kernel_version").is_visible()
    page.get_by_text("Provenance").click()
    assert page.get_by_text("kernel_version").is_visible()


def test_the_forecast_of_one_region(read, file_of):
    found = result("forecast").sel(region="south")
    [ahead] = (each.isel(time=-1) for each in found.values() if "quantile" in each.dims)
    pick(chart := part(read(file_of("forecast")), "The forecast"), region="south")
    tip = tip_at(chart, date := str(ahead["time"].values)[:10], ahead.sel(quantile=0.5))
    wanted = ahead.sel(quantile=[0.5, 0.025, 0.975, 0.1, 0.9, 0.25, 0.75]).values
    assert numbers(re.sub(r"\d+% band", "", tip.partition(date)[2])) == close_to(wanted)
    assert "reported: 2,100" in tip_at(chart, "2024-03-02", 2100)


def test_what_a_backtest_forecast_and_what_came(reader, file_of):
    one = result("backtest").sel(region="south", horizon=2).isel(series=0, origin=0)
    pick(chart := part(reader.open(file_of("backtest")), "Each"), region="south", horizon="2")
    tip = tip_at(chart, str(one["origin"].values)[:10], one["observed"])
    assert f"reported: {one['observed'].item():,.0f}" in tip and not reader.faults()
    assert f"= {one['forecast'].sel(quantile=0.5).item():,.0f}" in tip


def test_what_matters_most_and_a_point_of_a_design_that_is_no_grid(reader, file_of):
    cube, page = result("sensitivity"), reader.open(file_of("sensitivity"))
    sort(table := part(page, "Sobol"), total := "With interactions (total)", clicks=2)
    wanted = Sensitivity(cube).compute()["total"].sel(parameter="gamma").item()
    assert cells(table)["parameter"] == "gamma"
    assert numbers(cells(table)[total])[0] == pytest.approx(wanted, abs=0.06)  # as rounded
    pick(chart := part(page, "Curves"), gamma=f"{cube['gamma'].min():.6g}")
    beta = float(chart.get_by_label("beta").locator("option:checked").inner_text())
    assert numbers(chart.get_by_role("status").inner_text()) == [beta]  # which had to follow
    is_it = (cube["gamma"] == cube["gamma"].min()) & (abs(cube["beta"] - beta) < 1e-6)
    highest = cube["I"].isel(point=is_it).max()
    assert numbers(chart.locator(".legend").inner_text())[0] == close_to(highest)
    assert not reader.faults()


def test_users_text_stays_text(read, file_of):
    page = read(file_of("hostile"))
    assert page.title() == page.locator("h1").inner_text() == HOSTILE[0]
    curves, estimates = part(page, "Curves"), part(page, "Estimates")
    assert curves.get_by_label("label", exact=True).locator("option").all_text_contents() == HOSTILE
    pick(curves, Compare="label", label=HOSTILE[-1])
    face = curves.locator(".choice span", has_text=HOSTILE[-1])  # which tells it from the fourth
    assert face.evaluate("(each) => each.scrollWidth <= each.clientWidth")
    assert curves.locator(".legend .name").all_text_contents() == HOSTILE
    pick(estimates, Quantity="peak", Against="label", Compare="nothing", mu="2")
    pick(estimates, a_rate_with_a_very_long_name_indeed="9")
    ticks = estimates.locator(".ytick").all_text_contents()
    assert ["".join(each.split()) for each in ticks] == ["".join(each.split()) for each in HOSTILE]
    peak = result("hostile")["peak"].sel(label=HOSTILE[1], mu=2)[-1].mean().item()
    assert f"label = {HOSTILE[1]}" in tip_at(estimates, peak, 1)
    sort(table := part(page, "All outbreaks"), "label")
    assert set(table.locator("tbody span").all_text_contents()) >= set(HOSTILE)
    assert page.locator("main a, main img:not(picture img)").count() == 0


def test_a_long_table_sorts_by_number_and_keeps_its_labels_in_view(reader, file_of):
    peaks, page = result("many")["peak_time"].mean("replica"), reader.open(file_of("many"))
    sort(table := part(page, "All outbreaks"), "peak_time")
    times, column = [], list(cells(table)).index("peak_time")
    for _ in range(3):
        texts = table.locator(f"tbody td:nth-child({column})").all_text_contents()
        times += [numbers(text)[0] for text in texts]
        if (onward := table.get_by_role("button", name="Next")).is_enabled():
            onward.click()
    assert times == pytest.approx(np.sort(peaks, axis=None), abs=5)  # as rounded
    assert times[0] < 10 < times[-1]
    pick(table, gamma="0.1")
    assert table.locator("tbody tr").count() == 21
    assert "down for more rows, and sideways" in table.locator(".more").inner_text()
    (frame := table.locator(".scrolling")).evaluate("(each) => each.scrollTo(1000, 1000)")
    assert min(frame.evaluate("(each) => [each.scrollLeft, each.scrollTop]")) > 20
    corner, label = frame.bounding_box(), table.locator("tbody th div").last.bounding_box()
    assert 0 < label["x"] - corner["x"] < 12 and label["width"] < corner["width"]
    named = "(each) => getComputedStyle(each, '::before').content"
    assert re.search("gamma|data-name", table.locator("tbody span").last.evaluate(named))
    assert table.locator("thead").bounding_box()["y"] == pytest.approx(corner["y"], abs=2)

    pick(chart := part(page, "Estimates"), Quantity="peak_time")  # which opens as a map
    shown = numbers(tip_at(chart, 0.05, 0.1))[:3]
    assert shown == close_to([0.05, 0.1, peaks.sel(transmission=0.05, gamma=0.1)])
    assert not reader.faults()


@pytest.mark.parametrize("window", ["chromium"], indirect=True)
def test_a_short_table_is_whole_and_its_header_follows_the_page(reader, file_of):
    reader.reset(DESKTOP | {"height": 400})
    table = part(page := reader.open(file_of("ages")), "By group")
    frame = table.locator(".scrolling")
    assert frame.bounding_box()["height"] > 1000 and not table.locator(".more").is_visible()
    frame.evaluate("(each) => scrollBy(0, each.getBoundingClientRect().top + 500)")
    below_nav = page.locator("nav").bounding_box()["height"]
    assert table.locator("thead").bounding_box()["y"] == pytest.approx(below_nav, abs=2)


@pytest.mark.parametrize("window", ["chromium"], indirect=True)
def test_a_quantity_that_is_not_by_group_has_no_group(reader, file_of):
    fragment = "#estimates.quantity=peak&estimates.compare=&estimates.at.group=seniors"
    chart = part(reader.open(file_of("ages"), fragment), "Estimates")
    caption, group = chart.locator("figcaption"), chart.get_by_label("group", exact=True)
    pick(chart, Quantity="final_C_children")
    assert "seniors" not in caption.inner_text() and not group.is_visible()
    ever = result("ages")["C_by_group"].sel(beta=0.07, group="children")[:, -1].mean()
    tip = tip_at(chart, 0.07, ever)
    assert "group" not in tip and numbers(tip)[:2] == close_to([0.07, ever])
    pick(chart, Quantity="peak")
    assert "group = seniors" in caption.inner_text() and group.is_visible()
    pick(chart, Against="group", Quantity="reproduction_number")
    assert chart.locator(".x-title").inner_text().startswith("beta") and not reader.faults()


def test_a_link_opens_the_view_that_was_picked(reader, file_of):
    fragment = "#curves.quantity=C&curves.compare=&curves.at.beta=0.04&curves.at.group=adults"
    chart = part(reader.open(file_of("ages"), fragment), "Curves")
    ever = result("ages")["C_by_group"].sel(beta=0.04, group="adults").mean("replica").max()
    assert numbers(chart.locator(".legend").inner_text())[0] == close_to(ever)
    assert chart.get_by_label("beta").locator("option:checked").inner_text() == "0.04"


def test_without_javascript_the_answer_and_the_tables_remain(reader, file_of, tmp_path):
    text = re.sub(r"(?s)<script.*?</script>", "", file_of("threshold").read_text("utf-8"))
    (file := tmp_path / "plain.html").write_text(text, "utf-8")
    (page := reader.page).goto(file.as_uri())
    assert page.locator("#answer").is_visible() and not page.locator("figure").first.is_visible()
    assert numbers(cells(part(page, "Thresholds"))["threshold of R0"]) == [pytest.approx(1, 0.1)]


def test_a_request_would_be_refused_and_would_be_noticed(reader, file_of, tmp_path):
    asked = []

    class Listener(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with ThreadingHTTPServer(("127.0.0.1", 0), Listener) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/picture"
        text = file_of("fit").read_text("utf-8").replace("<main>", f'<main><img src="{url}">')
        (guarded := tmp_path / "guarded.html").write_text(text, "utf-8")
        reader.open(guarded)
        assert reader.page.evaluate("refused") and not asked
        (bare := tmp_path / "bare.html").write_text(re.sub("<meta http-equiv.*", "", text), "utf-8")
        reader.reset(PHONE)
        reader.open(bare)
        assert asked == ["/picture"] and url in reader.faults()
        server.shutdown()
