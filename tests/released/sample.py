"""Makes the stored sample of a new format: `python -m tests.released.sample FOLDER`.

FOLDER holds the definitions. The samples of released formats are never made again.
"""

import json
import shutil
import sqlite3
import sys
import tarfile
import tempfile
from contextlib import chdir, closing
from pathlib import Path
from unittest import mock

import optuna
import xarray as xr

import episweep
from episweep.sweeps.definitions.files import read_source
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import connect
from episweep.tracking.mlflow.store.sqlite import transaction
from tests.sweeps.small import fill, prepared, small

CUBES = ("crossed", "drawn", "school")
LATER_CUBES = ("ages", "torn")


def contents(results):
    """All that a results folder holds, as each library's users would read it."""
    found = {name: episweep.open_cube(results / f"{name}.zarr").to_dict() for name in CUBES}
    fit = episweep.open_fit(results / "school.fit.nc")
    found["fit"] = fit.summary() | {"trials": fit.trials.to_dict(), "curve": fit.curve.to_dict()}
    study = optuna.load_study(study_name="school", storage=f"sqlite:///{results}/optuna.db")
    found["study"] = [[trial.params, trial.value, trial.user_attrs] for trial in study.trials]
    with connect(Address.resolve(None, results)) as client:
        experiments = [each.experiment_id for each in client.search_experiments()]
        runs = client.search_runs(experiments)
        found["runs"] = {run.info.run_id: _run(client, run) for run in runs}
    return json.loads(json.dumps(found))


def _run(client, run):
    history = client.get_metric_history(run.info.run_id, "mean_I")
    return {
        "name": run.info.run_name,
        "status": run.info.status,
        "parameters": run.data.params,
        "metrics": run.data.metrics,
        "mean_I": sorted((each.step, each.value) for each in history),
        "artifacts": sorted(each.path for each in client.list_artifacts(run.info.run_id)),
    }


def plain_cube(results, name):
    return xr.open_zarr(results / f"{name}.zarr", consolidated=False)


def _forget_this_machine(results):
    """As if the folder had been made at /results by a user of that name, and then moved."""
    with transaction(results / "mlflow.db") as store:
        places = {"experiments": "artifact_location", "runs": "artifact_uri", "tags": "value"}
        for table, column in places.items():
            change = f"UPDATE {table} SET {column} = replace({column}, ?, '')"
            store.execute(change, [str(results.parent)])
        store.execute("UPDATE runs SET user_id = 'user'")
        store.execute("UPDATE tags SET value = 'user' WHERE key = 'mlflow.user'")
    with closing(sqlite3.connect(results / "mlflow.db")) as store:
        store.execute("VACUUM")


def _anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def _whole_folder(folder, results):
    episweep.run(folder / "crossed.toml")
    fill(folder / "drawn.toml", results / "drawn.zarr", at_most=17)
    episweep.fit(folder / "school.toml")
    for bulky in [*results.rglob("*.png"), *results.glob("*.lock"), *results.glob("*.jsonl")]:
        bulky.unlink()
    found = contents(results)
    _forget_this_machine(results)
    return found


def later_contents(results):
    found = {name: episweep.open_cube(results / f"{name}.zarr").to_dict() for name in LATER_CUBES}
    fit = episweep.open_fit(results / "steady.fit.nc")
    found["fit"] = fit.summary() | {"samples": fit.samples.to_dict(), "curve": fit.curve.to_dict()}
    return json.loads(json.dumps(found))


def _later_kinds(folder, results):
    """A cube with groups and changes, one whose growth was cut short, and a fit to [observe]."""
    fill(folder / "ages.toml", results / "ages.zarr")
    fill(small(), results / "torn.zarr")
    with mock.patch("episweep.tracking.storage._finish_growth"):
        prepared(small(replicas=7), results / "torn.zarr")
    episweep.fit(folder / "steady.toml", tracking=False)
    for other in [results / "optuna.db", *results.glob("*.lock")]:
        other.unlink()
    shutil.rmtree(results / "steady.zarr")
    return later_contents(results)


def calculated(folder, out):
    """A likelihood and a forecast, from the fit of format 2 that is unpacked in the folder."""
    definition = read_source(folder / "steady.toml")[0] | {"parameters": {"k": [9, 10]}}
    fit = episweep.open_fit(folder / "results/steady.fit.nc")
    episweep.likelihood(definition, out=out, tracking=False)
    episweep.forecast(fit, out=out, tracking=False)
    return sorted(out.glob("*.nc"))


def main(folder):
    make = _later_kinds if (folder / "ages.toml").exists() else _whole_folder
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("contents.json").write_text(json.dumps(make(folder, Path(scratch, "results"))))
        with tarfile.open(folder / "sample.tar.xz", "x:xz") as archive:
            for name in ("results", "contents.json"):
                archive.add(name, filter=_anonymous)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
