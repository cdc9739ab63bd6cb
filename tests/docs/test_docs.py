"""Runs every example in the docs, page by page, each page in an empty folder."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest

from episweep.kernels.registry import model_names
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from tests.docs.tables import MARKED, PAGES, ROOT, with_tables
from tests.namespaces import need

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)
FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@pytest.mark.system
@each_page
def test_the_examples_run(page, cli, shared_ray, capsys):
    names, printed = {}, ""
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if named := FILE_NAME.match(code):
            Path(named[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_commands(code, cli)
        elif language == "text" and page.stem in ("tutorial", "summary", "changes"):
            assert_printed(code, printed)
        elif language == "toml":
            Path("unnamed.toml").write_text(code, "utf-8")
            plan_sweep(load_sweep("unnamed.toml"))


@pytest.mark.trial
def test_the_critical_point_is_found_as_its_page_says(cli, shared_ray):
    printed = ""
    for language, code in BLOCK.findall((ROOT / "docs/critical-point.md").read_text("utf-8")):
        if language == "console":
            printed = run_commands(code, cli)
        elif language == "text":
            assert_printed(code, printed)


def assert_printed(shown, printed):
    words = " ".join(printed.split())
    assert [line for line in shown.splitlines() if " ".join(line.split()) not in words] == [], (
        printed
    )


@pytest.mark.cluster
def test_the_notebook_runs_in_jupyter(tmp_path):
    need(find_spec("nbclient"), "needs nbclient and ipykernel")
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/first_sweep.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert any("image/png" in each.get("data", ()) for each in outputs)
    assert "major_peak: -0.1" in outputs[-1]["text"]


def run_commands(code, cli):
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        if words := shlex.split(line, comments=True):
            assert words[0] == "episweep"
            answer = cli(*(ROOT / w if w.startswith("examples/") else w for w in words[1:]))
            assert answer.code == 0, f"{line}\n{answer.err}"
            printed += answer.out
    return printed


@each_page
def test_tables_links_and_make_targets_are_current(page):
    text = page.read_text("utf-8")
    assert with_tables(text) == text, "run `make docs`"
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists()
    for target in re.findall(r"(?:^|`)make ([\w-]+)", text, re.M):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


def test_every_model_has_its_table_and_the_readme_leads_to_every_page():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    documented = {found[2] for found in MARKED.finditer(text)}
    assert documented >= set(model_names()) - {"ising-airborne"}  # which shares ising-contact's
    for page in PAGES[1:]:
        assert f"({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text("utf-8")
