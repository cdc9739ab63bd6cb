"""The MLflow UI, in real headless Chromium."""

import re
import socket
import subprocess
import sys

import numpy as np
import pytest

import episweep
from tests.browsers import DESKTOP, launched
from tests.docs.tables import ROOT

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def browser():
    with launched("chromium") as started:
        yield started


@pytest.fixture
def page(browser):
    opened = browser.new_page(viewport=DESKTOP)
    opened.set_default_timeout(120_000)
    yield opened
    opened.close()


def episweep_command(*arguments):
    return [sys.executable, "-m", "episweep", *arguments]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The links that a fit and a sweep printed, on a running `episweep ui`."""
    folder = tmp_path_factory.mktemp("site")
    settings = ["L=80", "T=0.2,0.3,0.4", "D=3.5,10", "replicas=12", "t_max=30"]
    commands = [
        ["fit", ROOT / "examples/school.toml", "--set=trials=20"],
        ["run", "ising-contact", *(f"--set={each}" for each in settings)],
    ]
    printed = [
        subprocess.check_output(episweep_command(*each), cwd=folder, text=True) for each in commands
    ]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    fit, sweep = (re.search(r"http://\S+", p)[0].replace(":5000/", f":{port}/") for p in printed)
    with subprocess.Popen(
        episweep_command("ui", f"--port={port}"), cwd=folder, stdout=subprocess.PIPE, text=True
    ) as ui:
        try:
            assert ui.stdout.readline().strip() == sweep
            yield {"fit": fit, "sweep": sweep, "cube": folder / "results/ising-contact.zarr"}
        finally:
            ui.terminate()


def column(page, name):
    """Its cells from top to bottom, if it can be seen without scrolling."""
    cells = page.locator(f'.ag-cell[col-id="{name}"]')
    cells.nth(6).wait_for()
    box = cells.first.bounding_box()
    assert box["x"] + box["width"] < page.viewport_size["width"]
    return [cell.inner_text() for cell in sorted(cells.all(), key=lambda c: c.bounding_box()["y"])]


def chart(page, title):
    """The x and the y of each marker, or of each line's points."""
    card = page.get_by_test_id("experiment-view-compare-runs-card").filter(has_text=title).first
    card.scroll_into_view_if_needed()
    card.locator(".scatterlayer .trace").first.wait_for(state="attached")
    traces = card.locator(".js-plotly-plot").evaluate("plot => plot.data.map(t => [t.x, t.y])")
    return [(float(x), y) for xs, ys in traces for x, y in zip(xs, ys, strict=True)]


def test_the_printed_link_opens_on_the_exponents_one_click_from_their_charts(page, site, tmp_path):
    cube = episweep.open_cube(site["cube"])
    fit = episweep.exponents(cube).transpose("D", "T", ...)
    page.goto(site["sweep"])
    assert column(page, "params.`D`") == ["-", *["3.5"] * 3, *["10"] * 3]  # by value, not as text
    assert column(page, "params.`T`") == ["-", *["0.2", "0.3", "0.4"] * 2]
    for name in ("mu", "nu"):
        shown = list(map(float, column(page, f"metrics.`{name}`")[1:]))
        assert shown == pytest.approx(fit[name].values.ravel())
    page.screenshot(path=tmp_path / "table.png")

    page.locator("label:has(input[value=CHART])").click()
    expected = zip([0.2, 0.3, 0.4] * 2, fit["mu"].values.ravel(), strict=True)
    np.testing.assert_allclose(sorted(chart(page, "T vs. mu")), sorted(expected))
    page.screenshot(path=tmp_path / "charts.png")
    page.get_by_text("Mean curves").hover()  # charts are made as they come into view
    page.mouse.wheel(0, 400)
    highest = max(y for _, y in chart(page, "mean_I"))  # which smoothing would lower
    assert highest == pytest.approx(cube["I"].mean("replica").max().item())


def test_the_bare_address_leads_to_the_runs_and_on_to_the_figures(page, site):
    page.goto(site["sweep"].partition("#")[0])
    page.locator(".ag-cell").get_by_role("link", name="ising-contact", exact=True).click()
    page.get_by_text("with a nested run for each point").wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("growth.png").first.click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth > 1000)")
    assert page.get_by_text("PERMISSION_DENIED").count() == 0
    while "viewStateShareKey" not in page.url:
        page.go_back()
    assert len(column(page, "metrics.`mu`")) == 7


def test_a_fit_opens_on_the_loss_against_each_parameter(page, site, tmp_path):
    page.goto(site["fit"])
    assert [len(chart(page, f"{name} vs. loss")) for name in ("beta", "gamma")] == [20, 20]
    page.screenshot(path=tmp_path / "fit.png")
