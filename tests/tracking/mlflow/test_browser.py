"""The MLflow UI and a report, in real headless Chromium."""

import re
import shutil
import socket
import subprocess
import sys
from importlib.util import find_spec

import pytest

from episweep.analysis.plots.report import report
from tests.analysis.plots.test_plots import HOSTILE, cube
from tests.namespaces import need

pytestmark = pytest.mark.cluster

# No name resolves, so the browser can reach nothing but 127.0.0.1.
FLAGS = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    need(chromium and find_spec("playwright"), "needs Chromium and playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        started = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield started
        started.close()


@pytest.fixture
def page(browser):
    opened = browser.new_page(viewport={"width": 1500, "height": 950})
    opened.set_default_timeout(120_000)
    yield opened
    opened.close()


def episweep_command(*arguments):
    return [sys.executable, "-m", "episweep", *arguments]


def test_the_printed_link_leads_to_the_points_their_curves_and_the_figures(page, tmp_path):
    settings = [
        "--set=L=40",
        "--set=T=0.3,0.6",
        "--set=D=3,3.5",
        "--set=replicas=8",
        "--set=t_max=30",
    ]
    printed = subprocess.check_output(
        episweep_command("run", "ising-contact", *settings), cwd=tmp_path, text=True
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    link = re.search(r"http://\S+", printed)[0].replace(":5000/", f":{port}/")
    with subprocess.Popen(
        episweep_command("ui", f"--port={port}"), cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as ui:
        try:
            assert ui.stdout.readline().strip() == link
            visit(page, link)
        finally:
            page.screenshot(path=tmp_path / "last.png")
            ui.terminate()


def visit(page, link):
    def link_to(name):
        return page.get_by_role("link", name=name, exact=True)

    page.goto(link)
    parent = page.locator(".ag-cell").get_by_role("link", name="ising-contact", exact=True)
    parent.wait_for()
    parent_page = link.partition("#")[0] + parent.get_attribute("href").lstrip("/")
    point = link_to("D=3, T=0.3")
    point.wait_for()
    assert page.get_by_role("link", name=re.compile(r"D=[\d.]+, T=[\d.]+")).count() == 4

    point.click()
    link_to("mean_I").click()
    page.locator(".scatterlayer .js-line").first.wait_for(state="attached")

    page.goto(parent_page)
    page.get_by_text("with a nested run for each point").wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("growth.png").first.click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth > 1000)")
    assert page.get_by_text("PERMISSION_DENIED").count() == 0


def test_a_report_shows_labels_that_hold_html_as_text(page, tmp_path):
    (file := tmp_path / "report.html").write_text(report(cube("hostile")), "utf-8")
    events = []
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: events.append(request.url))
    page.goto(file.as_uri())
    assert page.get_by_role("cell", name=HOSTILE[0]).inner_text() == HOSTILE[0]
    assert page.locator("script").count() == 0
    assert events == [file.as_uri()]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
