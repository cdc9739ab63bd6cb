"""MLflow's UI in real headless browsers, used as a reader would."""

import re
import shlex
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import episweep
from episweep.analysis.calibration.result import tree_of
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.running.simulate import in_memory
from episweep.tracking.fits.results import write_result
from episweep.tracking.mlflow.store.record import text
from episweep.tracking.mlflow.sync.live import LiveSync
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.browsers import DESKTOP, PHONE, launched
from tests.sweeps.fits.local import between, fit_here, school
from tests.sweeps.small import cheap, fill
from tests.tracking.mlflow.test_live import free_port, until

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore::episweep.EpisweepWarning")]

NAME, AXES = "attributes.`Run Name`", ("lockdown_start", "gamma")
SHUT = "shut the schools, <b>pubs</b> & 'shops'"
LOCKDOWN = {"parameter": "contacts", "factor": 0.3, "start": [2, 8, 14], "duration": 20}
SWEEPS = {
    "lockdowns": cheap(6, t_max=40, record_every=0.25)
    | {"parameters": {"N": 500, "dt": 0.25, "initial": 10, "gamma": [0.1, 0.2]}}
    | {"changes": {"lockdown": LOCKDOWN}, "scenarios": {"none": [], SHUT: ["lockdown"]}},
    "critical": {
        "model": "branching",
        "t_max": 32,
        "replicas": 400,
        "threshold": {"half_width": 0.1},
    }
    | {"parameters": {"R0": between(0.5, 1.6)}},
    "ising": {"model": "ising-contact", "replicas": 12, "t_max": 30}
    | {"parameters": {"L": 80, "D": 3.5, "T": [0.2, 0.3, 0.4]}},
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A running `episweep ui`, with the links to a fit and to each sweep."""
    folder, port = tmp_path_factory.mktemp("site"), free_port()
    write_result(tree_of(fit_here(school())), str(fit := folder / "school.fit.nc"))
    links = {"fit": sync(fit).link}
    for name, keys in SWEEPS.items():
        fill(keys | {"name": name, "seed": 1}, folder / f"{name}.zarr")
        links[name] = sync(folder / f"{name}.zarr").link
    links = {name: link.replace(":5000/", f":{port}/") for name, link in links.items()}
    cubes = {name: episweep.open_cube(folder / f"{name}.zarr") for name in SWEEPS}
    command = [sys.executable, "-m", "episweep", "ui", f"--port={port}", f"--out={folder}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            assert ui.stdout.readline().strip() == links["ising"]
            home = f"http://127.0.0.1:{port}/"
            yield SimpleNamespace(home=home, links=links, cubes=cubes, folder=folder)
        finally:
            ui.terminate()


@contextmanager
def page_in(name, viewport=DESKTOP):
    with launched(name) as browser:
        page = browser.new_page(viewport=viewport)
        page.set_default_timeout(120_000)
        yield page


def cells(page, column):
    return page.locator(f'.ag-cell[col-id="{column}"]')


def column(page, name, rows):
    """Its cells from top to bottom, if it can be seen without scrolling."""
    (found := cells(page, name)).nth(rows - 1).wait_for()
    box = found.first.bounding_box()
    assert 0 < box["x"] + box["width"] < page.viewport_size["width"]
    return found.evaluate_all(
        "all => all.sort((a, b) => a.getBoundingClientRect().y - b.getBoundingClientRect().y)"
        ".map(cell => cell.innerText)"
    )


def in_row(page, row, name):
    return page.locator(f'.ag-row[row-index="{row}"] .ag-cell[col-id="{name}"]')


def open_from_the_list(page, site, name):
    page.goto(f"{site.home}#/experiments")
    page.get_by_role("link", name=name, exact=True).click()


def chart(page, title):
    """The x and the y of each marker, or of each line's points."""
    card = page.get_by_test_id("experiment-view-compare-runs-card").filter(has_text=title).first
    card.scroll_into_view_if_needed()
    card.locator(".scatterlayer .trace").first.wait_for(state="attached")
    traces = card.locator(".js-plotly-plot").evaluate("plot => plot.data.map(t => [t.x, t.y])")
    return [(float(x), y) for xs, ys in traces for x, y in zip(xs, ys, strict=True)]


def best_lockdown(page, site):
    """Sorts the table, so that it comes first. Gives its cases averted, with its coordinates."""
    averted = episweep.compare(site.cubes["lockdowns"])["averted"]
    best = averted.isel(averted.argmax(...))
    heading = page.locator('.ag-header-cell[col-id="metrics.`averted`"]')
    cells(page, NAME).first.hover()
    while not heading.count() or heading.bounding_box()["x"] > page.viewport_size["width"] - 130:
        page.mouse.wheel(150, 0)
        page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done, 100)))")
    heading.click()
    in_row(page, 0, "metrics.`averted`").filter(has_text=text(best.item())).wait_for()
    return best


def read_threshold(page, site):
    found = episweep.threshold(site.cubes["critical"])
    said = page.locator("p", has_text="Points ·")
    value, low, high = map(float, re.findall(r"\d\.\d+", said.inner_text())[:3])
    ends = [found[f"threshold{end}"].item() for end in ("", "_low", "_high")]
    assert [value, low, high] == pytest.approx(ends, abs=0.01) and low < 1 < high
    assert said.is_visible()
    return ends


def test_a_reader_at_a_desk(site, tmp_path):
    """One browser takes every step, since MLflow's page is slow to load."""
    with page_in("chromium") as page:
        for step in (exponents, figures, threshold, scenarios, repeat, curves, losses, watch):
            step(page, site)
            page.screenshot(path=tmp_path / f"{step.__name__}.png")


def exponents(page, site):
    cube = site.cubes["ising"]
    fit = episweep.exponents(cube)
    page.goto(site.home)  # which leads to the latest sweep's link
    assert column(page, "params.`T`", 4) == ["-", "0.2", "0.3", "0.4"]
    assert column(page, "params.`D`", 4) == ["3.5"] * 4
    for name in ("mu", "nu"):
        shown = list(map(float, column(page, f"metrics.`{name}`", 4)[1:]))
        assert shown == pytest.approx(fit[name].values)
    page.locator('.ag-header-cell[col-id="metrics.`final_size`"]').click()
    page.wait_for_url(re.compile("orderByKey=metrics"))
    page.reload()
    sizes = sorted(cube["final_size"].mean("replica").values, reverse=True)
    assert list(map(float, column(page, "metrics.`final_size`", 4)[:3])) == pytest.approx(sizes)
    page.locator("label:has(input[value=CHART])").click()
    expected = zip([0.2, 0.3, 0.4], fit["mu"].values, strict=True)
    np.testing.assert_allclose(sorted(chart(page, "T vs. mu")), sorted(expected))


def figures(page, site):
    page.locator(".ag-cell").get_by_role("link", name="ising", exact=True).click()
    page.get_by_text("episweep run definition.json").wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("growth.png").first.click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth > 1000)")
    assert page.get_by_text("PERMISSION_DENIED").count() == 0
    while "orderByKey" not in page.url or "CHART" in page.url:
        page.go_back()
    assert column(page, "params.`D`", 4) == ["3.5"] * 4


def threshold(page, site):
    page.goto(site.links["critical"])
    page.get_by_role("link", name="critical", exact=True).last.wait_for()
    shown = [column(page, f"metrics.`threshold{end}`", 2)[0] for end in ("", "_low", "_high")]
    assert list(map(float, shown)) == pytest.approx(read_threshold(page, site))


def scenarios(page, site):
    open_from_the_list(page, site, "lockdowns")
    assert column(page, "params.`scenario`", 9) == ["-", *["none"] * 2, *[SHUT] * 6]
    names = cells(page, NAME).get_by_role("link").all_inner_texts()
    assert len({name[:28] for name in names}) == 9
    best = best_lockdown(page, site)
    name = f"lockdown_start={best.lockdown_start:g}, gamma={best.gamma:g}, scenario={SHUT}"
    assert in_row(page, 0, NAME).get_by_role("link").inner_text() == name


def repeat(page, site):
    start, gamma = (float(in_row(page, 0, f"params.`{n}`").inner_text()) for n in AXES)
    in_row(page, 0, NAME).get_by_role("link").click()
    page.get_by_text("The model is chain-binomial, and the seed 1.").wait_for()
    command = shlex.split(page.locator("code", has_text="episweep run").inner_text())
    page.locator('a[href*="/runs/"]', has_text="lockdowns").click()  # the parent run
    page.get_by_text("episweep run definition.json").wait_for(state="attached")
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text(command[2], exact=True).click()
    with page.expect_download() as download:
        page.locator('[data-component-id*="artifactview.tsx"]:has(svg)').last.click()
    download.value.save_as(file := site.folder / command[2])
    again = in_memory(plan_sweep(load_sweep(file, command[4::2])))
    point = site.cubes["lockdowns"].sel(scenario=SHUT, lockdown_start=start, gamma=gamma)
    np.testing.assert_array_equal(again["I"], point["I"])


def curves(page, site):
    page.goto(site.links["lockdowns"])
    page.locator("label:has(input[value=CHART])").click()
    page.get_by_text("Against each axis").click()  # folds it away
    page.get_by_text("Mean curves, against the time in days").wait_for()
    mean = site.cubes["lockdowns"]["I"].mean("replica")
    highest = mean.isel(mean.argmax(...))  # which smoothing would lower
    time, cases = max(chart(page, "mean_I"), key=lambda pair: pair[1])
    assert (time, cases) == pytest.approx((highest.time.item(), highest.item()))


def losses(page, site):
    page.goto(site.links["fit"])
    assert [len(chart(page, f"{name} vs. loss")) for name in ("beta", "gamma")] == [20, 20]


def watch(page, site):
    fill(cheap(4, name="growing"), path := site.folder / "growing.zarr")
    sync(path)
    fill(cheap(4, gamma=[0.05, 0.1, 0.2], name="growing"), path, at_most=1)
    with LiveSync(str(path)) as live:
        until(lambda: live.link)
        page.goto(site.home + live.link.partition(":5000/")[2])
        page.get_by_text("2 of 3 points are complete").wait_for()


def test_on_a_plain_server_the_description_links_to_the_view(site):
    def without_our_script(route):
        page = route.fetch().text()
        route.fulfill(body=re.sub(r"(?s)<script>.*?</script>", "", page), content_type="text/html")

    with launched("chromium") as browser:
        context = browser.new_context(viewport=DESKTOP)
        context.set_default_timeout(120_000)
        context.route(site.home, without_our_script)
        page = context.new_page()
        page.goto(re.sub(r"viewStateShareKey=\w+&", "", site.links["ising"]))
        cells(page, NAME).wait_for()  # there is only one, as the others are folded away
        page.goto(site.home + page.get_by_role("link", name="Points").get_attribute("href"))
        page.reload()  # as in the new tab that the link opens
        assert column(page, "params.`T`", 4) == ["-", "0.2", "0.3", "0.4"]


@pytest.mark.parametrize(
    ("name", "viewport"), [("firefox", DESKTOP), ("chromium", PHONE)], ids=["firefox", "phone"]
)
def test_the_best_lockdown_and_a_threshold_elsewhere(site, name, viewport, tmp_path):
    with page_in(name, viewport) as page:
        page.goto(site.links["critical"])
        if viewport is PHONE:
            page.get_by_label("Toggle sidebar").click()
            page.locator('[data-component-id$="metadata_editor.expand_button"]').click()
        read_threshold(page, site)
        page.screenshot(path=tmp_path / "threshold.png")
        open_from_the_list(page, site, "lockdowns")
        best_lockdown(page, site)
        page.screenshot(path=tmp_path / "lockdown.png")
