import csv
import json
import math
import re
import subprocess
import sys
from pathlib import Path

import pytest

from episweep import EpisweepError
from episweep.papers.run import reproduce
from episweep.papers.table import Claim, as_text
from episweep.papers.workspace import Workspace
from episweep.sweeps.running.options import Options
from tests.released.results import assert_json_promised
from tests.shared_data import DATA, needs_data

FIGURES = {
    *(f"ising-{number:02}" for number in range(1, 11)),
    *(f"brownian-{number:02}" for number in range(3, 11)),
    *(f"network-{number:02}" for number in range(2, 7)),
    "ising-limits",
    "poisson-limit",
}
# The parts that need a case file: the figure, and how the names of the quantities begin.
FROM_CASE_FILES = {"brownian-05": "brownian: India wave", "network-06": "network: New York"}
ONLY_IN_FULL = {"ising: contact μ∞, T = 0.7", "ising: contact ν∞, T = 0.7"}


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        (Claim("x", 2, 2.1, (1.9, 2.3)), "agrees"),
        (Claim("x", 2, 2.1, (2.05, 2.15)), "close"),
        (Claim("x", 2, 2.1, (2.05, 2.15), slack=0.06), "agrees"),
        (Claim("x", 2, 1.9, (1.85, 1.95), slack=0.06), "agrees"),
        (Claim("x", 2, 2.21, (2.2, 2.22)), "differs"),
        (Claim("x", 2, 1.79, (1.78, 1.8)), "differs"),
        (Claim("x", 2, 2.21, (2.19, 2.23), is_rough=True), "agrees"),
        (Claim("x", 2, 2.3, (2.21, 2.4), is_rough=True), "differs"),
        (Claim("x", (1, 2), 1.5), "agrees"),
        (Claim("x", (2, math.inf), 2.8, (2.7, 2.9)), "agrees"),
        (Claim("x", (2, math.inf), 1.5, (1.4, 1.6)), "differs"),
        (Claim("x", 2, 5, (0, 9), identified=False), "not identified"),
        (Claim("x", 20, 5, (0, 9), identified=False), "differs"),
        (Claim("x", 2, math.nan), "not estimable"),
    ],
)
def test_the_verdict_follows_the_rule(claim, verdict):
    assert claim.verdict == verdict


def test_a_reason_is_given_only_for_a_difference_and_a_caveat_always():
    rows = [Claim("x", 2, ours, why="Why.", caveat="Mind.").row("p") for ours in (2, 3, 4)]
    cells, notes = as_text(rows)
    assert notes == ["[1] Mind.", "[2] Mind. Why."]
    assert [row[-1] for row in cells] == ["agrees [1]", "differs [2]", "differs [2]"]


def test_a_bound_is_not_rounded_onto_the_value_that_it_excludes():
    [[_, _, ours, _]] = as_text([Claim("x", 2, 2.3, (2.0004, 2.6)).row("p")])[0]
    assert ours == "2.3000 (2.0004 to 2.6000)"


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_part_without_its_file_is_skipped_with_the_source(tmp_path, has_folder):
    workspace = Workspace(Options(tmp_path, tracking=False), data=tmp_path if has_folder else None)
    assert workspace.case_file("india_states.csv", "Figure 5", "brownian-05") is None
    [line] = workspace.skipped.values()
    assert line.startswith("Figure 5") and "github.com/incovid19/data" in line


def test_mistakes_are_refused_before_anything_runs(tmp_path):
    options = Options(tmp_path / "out", tracking=False)
    with pytest.raises(EpisweepError, match="ising"):
        reproduce("isnig", options, True, None)
    with pytest.raises(EpisweepError, match="no folder"):
        reproduce(None, options, True, tmp_path / "absent")
    assert not (tmp_path / "out").exists()


def documented():
    """The manual's table of the full run: for each quantity its cells, and its note in full."""
    text = (Path(__file__).parents[2] / "docs/guides/papers.md").read_text("utf-8")
    notes = dict(re.findall(r"^- \[(\d+)\] (.*)", text, re.M))
    rows = re.findall(r"^\| (\w+: .*) \| (.*) \| (.*) \| ([a-z ]+)(?: \[(\d+)\])? \|$", text, re.M)
    return {name: [*cells, notes.get(note, "")] for name, *cells, note in rows}


def name_of(row):
    return f"{row['paper']}: {row['quantity']}"


@pytest.fixture(scope="module")
def quick_run(tmp_path_factory):
    command = [sys.executable, "-m", "episweep", "reproduce", "--quick", "--json"]
    command += ["--out", tmp_path_factory.mktemp("papers")]
    command += ["--data", DATA] if DATA.is_dir() else []
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return assert_json_promised("reproduce", json.loads(done.stdout))


@pytest.mark.system
@pytest.mark.xdist_group("papers")
class TestTheQuickRun:
    def test_every_part_that_needs_no_case_file_is_run(self, quick_run):
        figures = {Path(file).stem for file in quick_run["figures"]}
        assert figures - set(FROM_CASE_FILES) == FIGURES - set(FROM_CASE_FILES)
        assert all(Path(file).read_bytes().startswith(b"\x89PNG") for file in quick_run["figures"])
        ours, theirs = (
            [name for name in names if not name.startswith(tuple(FROM_CASE_FILES.values()))]
            for names in (map(name_of, quick_run["rows"]), documented())
        )
        assert ours == [name for name in theirs if name not in ONLY_IN_FULL]

    @needs_data
    @pytest.mark.parametrize(("figure", "start"), FROM_CASE_FILES.items())
    def test_a_part_whose_case_file_is_there_is_run(self, quick_run, figure, start):
        assert quick_run["skipped"] == []
        assert figure in {Path(file).stem for file in quick_run["figures"]}
        rows = [row for row in quick_run["rows"] if name_of(row).startswith(start)]
        assert list(map(name_of, rows)) == [name for name in documented() if name.startswith(start)]
        assert rows and all(row["verdict"] != "not estimable" for row in rows)

    def test_the_page_has_every_figure_and_each_number_beside_its_own(self, quick_run):
        text = Path(quick_run["page"]).read_text("utf-8")
        articles = dict(re.findall(r'<article id="(.*?)"(.*?)</article>', text, re.S))
        assert set(articles) == {Path(file).stem for file in quick_run["figures"]}
        assert text.count('<th scope="row">') == len(quick_run["rows"])
        agreeing = sum(row["verdict"] == "agrees" for row in quick_run["rows"])
        assert f"{agreeing} of {len(quick_run['rows'])} published numbers agree" in text
        for figure, quantity in {
            "ising-07": "contact slope μ, T = 0.1",
            "ising-10": "airborne slope ν",
            "brownian-07": "threshold of N",
            "brownian-09": "size, τ=0.5 v=2 δ=8",
        }.items():
            assert quantity in articles[figure]

    def test_the_table_holds_the_known_values(self, quick_run):
        with Path(quick_run["table"]).open(encoding="utf-8-sig", newline="") as file:
            rows = {row["quantity"]: row for row in csv.DictReader(file)}
        assert list(rows) == [row["quantity"] for row in quick_run["rows"]]
        # The reference value is 2.212; 50 replicas have a standard error of about 0.02.
        assert float(rows["contact slope μ, T = 0.1"]["ours"]) == pytest.approx(2.212, abs=0.08)
        limit = rows["contact μ∞, T = 0.4"]
        assert float(limit["low"]) < 1 < float(limit["high"])
        for name, (low, high) in {"N": (50, 100), "τ": (0.35, 0.7), "v": (0.7, 1.4)}.items():
            assert low < float(rows[f"threshold of {name}"]["ours"]) < high
        assert sum("Calibrated" in row["note"] for row in rows.values()) == 11
        assert all(row["note"] for row in rows.values() if row["verdict"] != "agrees")


@pytest.mark.trial
@pytest.mark.parametrize(
    "paper",
    [
        "ising",
        *(pytest.param(each, marks=needs_data) for each in ("brownian", "network")),
        "poisson",
    ],
)
def test_the_full_run_gives_the_table_of_the_manual(paper, shared_ray, tmp_path):
    data = DATA if DATA.is_dir() else None
    result = reproduce(paper, Options(tmp_path, tracking=False), quick=False, data=data)
    found = {
        name_of(row): [published, ours, row["verdict"], row["note"]]
        for row, (_, published, ours, _) in zip(result.rows, as_text(result.rows)[0], strict=True)
    }
    assert found == {name: row for name, row in documented().items() if name.startswith(paper)}
