"""Outputs that differ never share a default name, and the plain names are as released."""

import shutil
from pathlib import Path

import pytest
from hypothesis import given, strategies as st

from episweep.analysis.calibration.result import tree_of
from episweep.analysis.plots import saving
from episweep.analysis.reports import pictures
from episweep.cli.naming import named
from episweep.tracking.fits.results import write_result
from tests.sweeps.fits.local import fit_here, school
from tests.sweeps.small import fill, small

CHOICES = st.lists(st.text("ab/ :é_=,", min_size=1, max_size=150).map("x={}.".format), max_size=3)


@given(CHOICES, CHOICES)
def test_any_choices_make_a_name_of_their_own_that_a_disk_takes(these, those):
    names = [named("n" * 200, each, ".parquet") for each in (these, those)]
    assert (names[0] == names[1]) == (these == those)
    assert all(len(name.encode()) <= 255 and not set(name) & set("/: ") for name in names)


@pytest.fixture
def written(cli, monkeypatch):
    monkeypatch.setattr(saving, "rendered", lambda *_: b"")
    monkeypatch.setattr(pictures, "overview", lambda *_: [])

    def run(line):
        answer = cli(*line.split())
        assert answer.code == 0, answer.err
        return answer.out.strip()

    return run


def test_selections_and_choices_are_in_the_names(written):
    fill(small(), "small.zarr")
    for line, name in {
        "plot small.zarr --kind root": "figures/small-root.png",
        "plot small.zarr --kind root --select T=0.3": "figures/small-root-T=0.3.png",
        "plot small.zarr --kind root --window 1 4": "figures/small-root-window=1,4.png",
        "animate small.zarr --frames 1 --replica 0": "figures/small-replica=0.gif",
        "report small.zarr --select T=0.5": "small-T=0.5.html",
        "export small.zarr --summaries --select T=0.5": "small-summaries-T=0.5.csv",
    }.items():
        assert written(line) == name


def test_a_fit_its_cube_and_a_copy_each_have_their_own_report(written, cli):
    fill({"name": "school", "model": "sir-ode", "t_max": 9, "seed": 1}, "school.zarr")
    assert written("report school.zarr") == "school.html"
    write_result(tree_of(fit_here(school(trials=5))), "school.fit.nc")
    shutil.copytree("school.zarr", "earlier.zarr")
    pages = [written(f"report {name}") for name in ("school.fit.nc", "school.zarr", "earlier.zarr")]
    assert pages == ["school.html", "school.zarr.html", "earlier.html"]
    assert "A fit of" in Path("school.html").read_text()
    assert cli("export", "school.zarr", "school.fit.nc", "--force").code == 2
