"""What a release stored opens whole, and can be carried on."""

import json
import math
import re
import shutil
from pathlib import Path

import optuna
import xarray as xr

import episweep
from episweep.sweeps.definitions.files import read_source
from episweep.tracking.cubes import provenance
from episweep.tracking.fits import results as fit_file, study
from tests.released.conftest import FORMATS, unpacked
from tests.released.sample import CUBES, calculated, contents, later_contents, plain_cube
from tests.sweeps.small import assert_holds, fill, small
from tests.tracking.mlflow.test_sync import ids, live_runs, mlflow_client


def losses(stored, read, at=""):
    """Where `read` lacks something of `stored`, or differs. It may have more keys."""
    if isinstance(stored, dict) and isinstance(read, dict):
        pairs = [(key, value, read.get(key, ...)) for key, value in stored.items()]
    elif isinstance(stored, list) and isinstance(read, list) and len(stored) == len(read):
        pairs = zip(range(len(stored)), stored, read, strict=True)
    else:
        both_nan = all(isinstance(each, float) and math.isnan(each) for each in (stored, read))
        return [] if stored == read or both_nan else [at]
    return [place for key, old, new in pairs for place in losses(old, new, f"{at}/{key}")]


def test_a_loss_is_noticed():
    stored = {"a": [1, math.nan], "b": {"c": 2, "d": None}}
    assert losses(stored, {"a": [1, math.nan], "b": {"c": 2, "d": None, "new": 3}}) == []
    assert losses(stored, {"a": [1, 0], "b": {"c": 2}}) == ["/a/1", "/b/d"]


def test_the_current_format_has_its_sample():
    latest = max(provenance.FORMAT_VERSION, study.FORMAT_VERSION, fit_file.FORMAT_VERSION)
    assert [folder.name for folder in FORMATS] == [f"format-{k + 1}" for k in range(latest)]


def test_cubes_fit_study_and_mlflow_store_read_as_when_they_were_written(results):
    stored = json.loads((results.parent / "contents.json").read_text())
    assert len(stored["study"]) == 20 and len(stored["runs"]) == (1 + 2) + (1 + 20)
    assert losses(stored, contents(results)) == []
    for name in CUBES:
        xr.testing.assert_equal(
            plain_cube(results, name), episweep.open_cube(results / f"{name}.zarr")
        )


def test_sync_gives_the_stored_runs_what_was_added_since_and_keeps_a_users_edits(results, cli):
    client, before = mlflow_client(results), live_runs(results, "crossed")[1]
    edited = before["T=0.3"].info.run_id
    client.update_run(edited, name="mine")
    client.set_tag(edited, "mlflow.note.content", "Look at this.")
    client.log_metric(edited, "grade", 5)
    for record, runs in (("crossed.zarr", 2), ("school.fit.nc", 20)):
        synced = cli("sync", results / record, "--json").json
        assert (synced["written"], synced["amended"], synced["status"]) == (0, runs, "FINISHED")
    parent, after = live_runs(results, "crossed")
    assert ids(after) == {"mine": edited, "T=0.6": before["T=0.6"].info.run_id}
    assert "viewStateShareKey" in parent.data.tags["episweep.view"]
    now, peak = after["mine"].data, episweep.summary(episweep.open_cube(results / "crossed.zarr"))
    assert "peak_high" not in before["T=0.3"].data.metrics
    assert now.metrics["peak_high"] == peak["peak_high"].sel(T=0.3).item()
    assert now.metrics["grade"] == 5
    assert re.match(r"Look at this\..*--set T=0\.3", now.tags["mlflow.note.content"], re.DOTALL)


def test_sweeps_and_fits_go_on_from_where_they_were(results, cli, shared_ray):
    def computed(*arguments):
        return cli("run", *arguments, "--workers=1", "--no-tracking", "--json").json["computed"]

    assert computed("drawn.toml") == 4 * 2 * 3 - 17
    assert computed("crossed.toml", "--set=replicas=13") == 2
    fresh = episweep.simulate("ising-contact", L=30, T=[0.3, 0.6], replicas=13, t_max=20, seed=1)
    xr.testing.assert_equal(episweep.open_cube(results / "crossed.zarr"), fresh)

    resumed = cli("fit", "school.toml", "--set=trials=30", "--workers=1", "--no-tracking")
    assert "20 are done already" in resumed.err
    database = f"sqlite:///{Path(results, 'optuna.db')}"
    assert len(optuna.load_study(study_name="school", storage=database).trials) == 30


def test_the_later_kinds_read_as_they_were_written_and_grow(tmp_path):
    path = (results := unpacked(FORMATS[1], tmp_path)) / "ages.zarr"
    stored = json.loads((tmp_path / "contents.json").read_text())
    assert stored["ages"]["attrs"]["format_version"] == 2
    assert "I_by_group" in stored["ages"]["data_vars"] and stored["torn"]["dims"]["replica"] == 7
    assert losses(stored, later_contents(results)) == []
    assert fill(small(replicas=7), results / "torn.zarr") == 4
    assert_holds(results / "torn.zarr", small(replicas=7))
    definition = read_source(tmp_path / "ages.toml")[0] | {"replicas": 4}
    definition["model"]["name"] = "ages"
    assert fill(definition, path) == 4
    assert_holds(path, definition)


def test_a_stored_likelihood_and_forecast_keep_their_names_and_values(tmp_path, cli):
    unpacked(FORMATS[1], tmp_path)
    stored = shutil.copytree(Path(__file__).with_name("calculations"), tmp_path / "stored")
    files, fresh = sorted(stored.iterdir()), calculated(tmp_path, tmp_path / "fresh")
    assert [file.name for file in files] == [file.name for file in fresh] and len(files) == 2
    for old, new in zip(files, fresh, strict=True):
        xr.testing.assert_allclose(xr.load_dataset(old), xr.load_dataset(new))
        assert cli("sync", old, "--json").json["status"] == "FINISHED"
