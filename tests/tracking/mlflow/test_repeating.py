"""The commands and the files on a run's page give that run's replicas."""

import datetime
import json
import re
import shlex
import tomllib
import zipfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from episweep.analysis.calibration.result import tree_of
from episweep.analysis.indexing.chunks import axes_of
from episweep.errors import EpisweepError
from episweep.sweeps.definitions.files import presets, read_source, with_settings
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import LATER_KEYS, Sweep, load_sweep
from episweep.sweeps.fits.execution import provenance_of
from episweep.sweeps.jobs.bundle import Bundle
from episweep.sweeps.running.simulate import in_memory
from episweep.tracking.fits.results import write_result
from episweep.tracking.mlflow.sync.points import Reader
from episweep.tracking.mlflow.sync.repeating import Repeating
from tests.docs.tables import ROOT
from tests.sweeps.fits.local import SCHOOL, between, posed, school
from tests.sweeps.posteriors import fit_with
from tests.sweeps.small import cheap, expected, planned

pytestmark = pytest.mark.filterwarnings("ignore::episweep.EpisweepWarning")

LOCKDOWN = {"parameter": "contacts", "factor": 0.3, "start": [2, 5], "duration": 6}
RESERVED = {"paired", "record_every"}  # with the keys of any sweep, no model may use these
ODD = 'it\'s `a`,  "b" <i>'
SWEEPS = {
    "grid": cheap(3),
    "design": cheap(2, design={"method": "random", "points": 3})
    | {"parameters": {"gamma": between(0.1, 0.2), "initial": [3, 4]}},
    "repeats": cheap(2, points=[{"gamma": 0.1}, {"gamma": 0.1}]) | {"parameters": {}},
    "scenarios": cheap(
        2, changes={"lockdown": LOCKDOWN}, scenarios={"true": [], ODD: ["lockdown"]}
    ),
    "search": cheap(10, threshold={"half_width": 0.1}, t_max=32)
    | {"parameters": {"gamma": between(0.1, 0.9)}},
    "posterior": {"posterior": "flu.fit.nc", "seed": 1, "draws": 3, "replicas": 2}
    | {"changes": {"lockdown": LOCKDOWN | {"start": datetime.date(2024, 1, 14)}}},
}


def settings_in(markdown):
    words = shlex.split(re.search(r"\n`(episweep .*)`$", markdown)[1])
    assert set(words[3::2]) <= {"--set"}
    return words[2], words[4::2]


def saved(keys, file, encoding="utf-8"):
    file.write_text(json.dumps(keys, indent=2, ensure_ascii=False), encoding)
    return file


@pytest.mark.parametrize("kind", SWEEPS)
def test_the_commands_give_the_cube_and_each_point(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if kind == "posterior":
        write_result(tree_of(fit_with({"transmission": [0.04, 0.04, 0.05]})), "flu.fit.nc")
    cube = expected(SWEEPS[kind])
    reader, axes = Reader(cube), axes_of(cube)
    repeating = Repeating(cube.attrs, reader.varied)
    file, _ = settings_in(whole := repeating.of_whole("run"))
    assert ("It reads flu.fit.nc" in whole) == (kind == "posterior")
    again = expected(saved(json.loads(cube.attrs["definition"]), tmp_path / file))
    xr.testing.assert_identical(again, cube)

    points = list(reader.points(cube, cube["status"].values, [0] * len(axes)))
    for point, record, _ in reader.analyse(cube, [points[0], *points[-2:]][: len(points)]):
        file, typed = settings_in(note := record.tags["mlflow.note.content"])
        assert "The model is chain-binomial, and the seed 1." in note
        sweep = load_sweep(saved(repeating.one_point, tmp_path / file), typed)
        curves = in_memory(plan_sweep(sweep))["I"].values
        own = cube["I"].isel(dict(zip(axes, point.index, strict=True))).values
        np.testing.assert_array_equal(curves[-1] if curves.ndim == 3 else curves, own)


@pytest.mark.system
@pytest.mark.parametrize("preset", presets())
def test_the_definition_of_each_preset_plans_the_same_sweep(preset, tmp_path):
    plan = planned(preset)
    again = planned(saved(json.loads(plan.attributes["definition"]), tmp_path / "definition.json"))
    assert (again.layout, again.attributes) == (plan.layout, plan.attributes)


@pytest.mark.parametrize(
    "goal",
    [
        {"data": {"path": "cases.csv", "match": "I", "cumulative": False}, "loss": "poisson"},
        {"observe": {"cases": {"path": "cases.csv", "match": "I", "cumulative": False}}},
        {"target": {"mu": 1}, "t_max": 20},
    ],
    ids=["data", "observe", "target"],
)
def test_the_definition_of_a_fit_is_the_same_fit_also_when_submitted(goal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"2024-01-{day + 1:02},{count}\n" for day, count in enumerate(SCHOOL))
    (tmp_path / "cases.csv").write_text(f"date,cases\n{rows}")
    keys = {key: value for key, value in school().items() if key != "data"} | goal
    attrs = provenance_of(posed(keys))
    file = saved(json.loads(attrs["definition"]), tmp_path / "definition.json")
    assert provenance_of(posed(file)) == attrs
    Bundle.of(str(file), []).pack(tmp_path / "job.zip", {})
    with zipfile.ZipFile(tmp_path / "job.zip") as job:
        [sent] = [name for name in job.namelist() if name.endswith(".toml")]
        assert provenance_of(posed(tomllib.loads(job.read(sent).decode()))) == attrs


def test_what_a_definition_does_not_hold_is_named():
    attrs = planned({"model": str(ROOT / "examples/seir.py"), "seed": 1}).attributes
    assert settings_in(Repeating(attrs).of_whole("run"))[1] == ["model=FILE.py"]
    label = "graph-0123456789abcdef"
    definition = {"model": "network", "parameters": {"graph": ["a_b.csv", label]}}
    attrs = {"model": "network", "seed": 1, "t_max": 5, "definition": json.dumps(definition)}
    whole = Repeating(attrs).of_whole("run")
    assert r"It reads a\_b.csv" in whole and f"It was given {label} in Python" in whole
    point = Repeating(attrs, ["graph"]).of_point("key", {"graph": label}, 1)
    assert f"GRAPH is the file that gave {label}" in point and "graph=GRAPH" in point


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.sampled_from(
        sorted({"x", *Sweep.known_keys()} - LATER_KEYS - set(cheap()) - RESERVED | {"name"})
    ),
    st.text(max_size=6) | st.sampled_from(["inf", "1", "a,b"]) | st.floats(allow_nan=False),
)
def test_any_value_of_any_parameter_comes_through_the_command(name, value):
    attrs = {"model": "sir-ode", "seed": 1, "t_max": 5, "definition": "{}"}
    _, typed = settings_in(Repeating(attrs, [name]).of_point("key", {name: value}, 1))
    assert with_settings({}, typed, Sweep.known_keys())["parameters"] == {name: value}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_json_reads_the_same_however_it_was_saved(encoding, tmp_path):
    keys = cheap(name="é")
    assert read_source(saved(keys | {"major": None}, tmp_path / "a.json.txt", encoding))[0] == keys


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"model": "sir-ode",\n}', "not valid JSON: .*line"),
        ("", "not valid JSON"),
        ("[1]", "is no definition"),
        ('{"seed": 1, "seed": 2}', "gives seed twice"),
        ('{"a":' * 100_000, "within one another"),
        (f'{{"seed": {"9" * 5000}}}', "300 digits"),
    ],
    ids=range(6),
)
def test_bad_json_is_explained(text, message, tmp_path):
    (file := tmp_path / "definition.json").write_text(text)
    with pytest.raises(EpisweepError, match=message):
        read_source(file)
