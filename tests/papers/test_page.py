import base64
import re
from contextlib import chdir, nullcontext
from pathlib import Path

import pytest
from rich.cells import cell_len

import episweep
from episweep.cli.output import console
from episweep.papers import page, run, workspace as workspaces
from episweep.papers.table import Claim, ours_text
from episweep.sweeps.running.options import Options
from tests.browsers import BROWSERS, DESKTOP, PHONE, launched
from tests.sweeps.small import fill

TITLE = "<b>Peaks</b> & tails"


@pytest.fixture
def reproduce(cli, monkeypatch):
    """With stand-ins for the papers, whose files say which run drew them."""

    def stand_in(name):
        def paper(workspace):
            def draw(number):
                with workspace.figure(f"{name}-{number:02}", TITLE, panel=(1, 1)) as [ax]:
                    ax.set_axis_off()
                    ax.set_label(f"{name}-{number}, {'quick' if workspace.quick else 'full'}")

            draw(1)
            draw(2)
            ours = 3 if workspace.quick else 2
            claims = [Claim("slope", 2, ours, (ours - 0.1, ours + 0.1), figure=f"{name}-02")]
            if name == "network" and workspace.case_file("india_states.csv", "Six", "network-06"):
                draw(6)
                claims.append(Claim("days", 18, 18, figure="network-06"))
            return claims

        return paper

    def rendered(figure, format):
        return f"{figure.axes[0].get_label()}, {format}".encode()

    monkeypatch.setattr(run, "PAPERS", {name: stand_in(name) for name in run.PAPERS})
    monkeypatch.setattr(run, "ray_session", lambda *_: nullcontext())
    monkeypatch.setattr(workspaces, "rendered", rendered)
    monkeypatch.setattr(
        workspaces,
        "save",
        lambda figure, file: page.write_file(file, rendered(figure, file.suffix[1:])),
    )
    return lambda *words: cli("reproduce", "--no-tracking", *words)


def pictures(file="results/index.html"):
    found = re.findall(r"base64,([^\"]*)", Path(file).read_text("utf-8"))
    return [base64.b64decode(each).decode().removesuffix(", png") for each in found]


def text_of(file="results/index.html"):
    return Path(file).read_text("utf-8")


def test_every_paper_has_a_source():
    assert list(page.SOURCES) == list(run.PAPERS)


@pytest.mark.parametrize("format", ["png", "pdf"])
def test_the_page_holds_its_figures_and_text_stays_text(reproduce, monkeypatch, format):
    monkeypatch.setattr(console(), "_width", 80)
    answer = reproduce("network", "--quick", "--format", format)
    assert "Page: results/index.html\n" in answer.out
    assert max(map(cell_len, answer.out.splitlines())) <= 80
    assert pictures() == ["network-1, quick", "network-2, quick"]
    text = text_of()
    assert TITLE not in text and "&lt;b&gt;Peaks" in text
    assert "0 of 1 published number agrees with ours. Of the rest, 1 differs." in text
    assert "of network are from a quick run" in text and "Six: save" in text
    assert "episweep reproduce ising" in text


def test_a_run_leaves_the_other_papers_and_a_quick_one_leaves_a_full_one(reproduce):
    reproduce("ising", "--quick")
    assert reproduce("poisson", "--json").json["page"] == "results/index.html"
    before = text_of()
    assert pictures() == ["ising-1, quick", "ising-2, quick", "poisson-1, full", "poisson-2, full"]
    assert "1 of 2 published numbers agrees" in before and "of ising are from a quick" in before
    quick = reproduce("poisson", "--quick", "--json").json["page"]
    assert (quick, text_of()) == ("results/quick-index.html", before)
    assert pictures(quick)[2:] == ["poisson-1, quick", "poisson-2, quick"]
    reproduce("ising")
    assert pictures()[:2] == ["ising-1, full", "ising-2, full"] and "quick run" not in text_of()


def test_a_part_whose_case_file_is_gone_stays_and_says_so(reproduce):
    Path("india_states.csv").touch()
    reproduce("network", "--data", ".")
    assert "earlier run" not in text_of()
    reproduce("network")
    assert pictures()[-1] == "network-6, full"
    assert "earlier run" in text_of() and "2 of 2 published numbers agree" in text_of()


def test_a_damaged_record_and_a_page_of_the_user_are_no_obstacle(reproduce):
    page.write_file(Path("results/papers/ising.json"), b'{"is_quick": fal')
    Path("results/index.html").write_text("mine")
    answer = reproduce("poisson", "--json")
    assert "ising.json cannot be read" in answer.err and text_of() == "mine"
    assert pictures(answer.json["page"]) == ["poisson-1, full", "poisson-2, full"]


def test_the_summary_counts_each_verdict_and_owns_up_to_calibration():
    claims = [Claim("x", 2, ours) for ours in (2, 2.1, 3, 3, float("nan"))]
    claims += [Claim("x", 2, ours, is_calibrated=True) for ours in (2, 3)]
    assert page.summary([page.Number.of(claim, "p") for claim in claims]) == (
        "2 of 7 published numbers agree with ours. Of the rest, 1 is close, 3 differ and 1 is not "
        "estimable. The model was calibrated on 1 of those that agree, where agreeing is no check."
    )


@pytest.fixture(scope="module")
def poisson(tmp_path_factory):
    """The real paper, with its cube filled in this process."""

    def sweep(workspace, name, **definition):
        fill({"name": name, "seed": 1, **definition}, "cube.zarr")
        return episweep.open_cube("cube.zarr").load()

    with chdir(folder := tmp_path_factory.mktemp("page")), pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "ray_session", lambda *_: nullcontext())
        patch.setattr(workspaces.Workspace, "sweep", sweep)
        return run.reproduce("poisson", Options(folder, tracking=False), True, None, "pdf")


@pytest.mark.cluster
@pytest.mark.parametrize("name", BROWSERS)
def test_a_reader_finds_the_published_number_beside_its_figure(poisson, name):
    [row], address, requests = poisson.rows, Path(poisson.page).as_uri(), []
    with launched(name) as browser:
        tab = browser.new_page()
        tab.on("request", lambda request: requests.append(request.url))
        tab.goto(address)
        assert tab.inner_text("#answer") == "1 of 1 published number agrees with ours."
        for size in (DESKTOP, PHONE):
            tab.set_viewport_size(size)
            tab.get_by_role("link", name="From binomial to Poisson").click()
            article = tab.locator("#poisson-limit")
            image, cells = article.locator("img"), article.locator("tbody td")
            texts = [text.strip() for text in cells.all_inner_texts()]
            assert texts == ["0.135335", ours_text(row), "agrees"]
            assert image.evaluate("image => image.naturalWidth") > 1000
            picture, number = image.bounding_box(), cells.first.bounding_box()
            along, length = ("x", "width") if size is DESKTOP else ("y", "height")
            assert number[along] >= picture[along] + picture[length]
            assert tab.evaluate("document.documentElement.scrollWidth") <= size["width"]
    assert all(url.startswith((address, "data:")) for url in requests)
