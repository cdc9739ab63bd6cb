"""Reconciling MLflow with a cube, on real SQLite stores."""

import csv
import shutil
import socket
import sqlite3
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import episweep
from episweep.analysis.indexing.status import Status
from episweep.errors import EpisweepError
from episweep.tracking.cubes.chunks import Chunks
from episweep.tracking.cubes.cube import Cube
from episweep.tracking.cubes.layout import Axis, Identity, Layout
from episweep.tracking.cubes.provenance import attributes
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import connect
from episweep.tracking.mlflow.sync import reconcile
from episweep.tracking.mlflow.sync.reconcile import sync
from episweep.tracking.mlflow.sync.target import Target
from tests.analysis.exponents.known import PERCOLATION
from tests.sweeps.small import cheap, fill

TIMES = np.arange(151)


@pytest.fixture(autouse=True)
def no_tracker_from_the_environment(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


def make_cube(T=(0.1, 0.3), D=(3.0,), replicas=8, name="demo"):
    """I grows as t^(1+T) until t = 100. A replica depends on its T and its index alone."""
    cube = xr.Dataset(
        coords={"T": list(T), "D": list(D), "replica": range(replicas), "time": TIMES}
    )
    size = 10 + cube["replica"] + 0 * cube["D"]
    I = (size * np.minimum(cube["time"], 201 - cube["time"]) ** (1 + cube["T"])).round()
    cube["I"] = I.transpose("T", "D", "replica", "time")
    cube["C"] = cube["I"].cumsum("time")
    cube["final_size"] = (cube["T"] + size / 100).transpose("T", "D", "replica")
    cube["status"] = xr.full_like(cube["final_size"], Status.DONE, np.int8)
    return cube.assign_attrs(name=name)


def save(cube, folder, name="demo"):
    """Store a dataset as a cube, in chunks of two points and four replicas."""
    path, axes = Path(folder, f"{name}.zarr"), []
    for dim in cube["status"].dims[:-1]:
        names = tuple(name for name in cube.coords if cube[name].dims == (dim,))
        rows = zip(*(cube[name].values.tolist() for name in names), strict=True)
        axes.append(Axis(dim, names, tuple(rows)))
    layout = Layout(
        Identity("toy", "1", 1, False, 150, 1, {"L": 200}),
        tuple(axes),
        cube.sizes["replica"],
        times=tuple(TIMES.tolist()),
        curves=tuple(name for name in cube if "time" in cube[name].dims),
        summaries=("final_size",),
        dtype="float64",
        labels={name: {} for name in [*cube.variables, *cube.dims]},
        stored_chunks=(*(2 for _ in axes), 4),
    )
    attrs = attributes(layout, cube.attrs["name"], {"window": [20, 60]}, deterministic=False)
    zarr.open_group(path, mode="w", attributes=attrs)
    Cube.create(str(path), layout)
    done = cube["status"] == Status.DONE
    for name, array in cube.items():
        zarr.open_array(path / name)[...] = (
            array if name == "status" else array.where(done)
        ).values
    return path


def mlflow_client(where):
    with connect(Address.resolve(where if isinstance(where, str) else None, where)) as client:
        return client


def live_runs(where, name="demo"):
    """The one parent, and the nested runs by name. Fails on doubles."""
    client = mlflow_client(where)
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    nested = {run.info.run_name: run for run in runs if run is not parent}
    assert len(nested) == len(runs) - 1
    assert all(run.data.tags["mlflow.parentRunId"] == parent.info.run_id for run in nested.values())
    return parent, nested


def ids(runs):
    return {name: run.info.run_id for name, run in runs.items()}


def logged_table(where, parent, scratch, name="exponents"):
    path = mlflow_client(where).download_artifacts(parent.info.run_id, f"{name}.csv", scratch)
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_runs_hold_the_figures_of_the_cube(tmp_path):
    path = save(make_cube(), tmp_path)
    synced = sync(path)
    parent, nested = live_runs(tmp_path)
    assert (synced.points, synced.written, synced.status) == (2, 2, "FINISHED")
    assert f"/#/experiments/{parent.info.experiment_id}/runs" in synced.link
    assert parent.info.status == "FINISHED"
    assert parent.data.params == {"L": "200", "model": "toy", "seed": "1"}
    assert parent.data.tags["episweep.cube"] == str(path)
    assert parent.data.tags["version.numpy"] == np.__version__

    run = nested["T=0.3, D=3"]
    assert run.info.status == "FINISHED"
    assert run.data.params == {"L": "200", "T": "0.3", "D": "3"}
    metrics = run.data.metrics
    assert metrics["mu"] == pytest.approx(1.3, abs=1e-3)
    assert metrics["final_size"] == pytest.approx(0.435)
    assert metrics["final_size_sem"] == pytest.approx(0.01 * np.sqrt(6 / 8))
    assert (metrics["replicas"], metrics["surviving"], metrics["window_end"]) == (8, 1, 60)
    fit = episweep.exponents(episweep.open_cube(path), (20, 60)).sel(T=0.3, D=3)
    row = logged_table(tmp_path, parent, tmp_path)[1]
    for name in ("mu", "mu_low", "mu_high", "nu", "nu_low", "nu_high"):
        assert metrics[name] == float(row[name]) == fit[name].item()

    history = mlflow_client(tmp_path).get_metric_history(run.info.run_id, "mean_I")
    mean = make_cube()["I"].sel(T=0.3, D=3).mean("replica").values
    assert all(step.value == mean[step.step] for step in history)
    assert {0, 100, 150} < {step.step for step in history}  # first, highest and last
    assert len(history) <= 66


def test_only_outdated_runs_are_replaced(tmp_path):
    sync(save(make_cube(), tmp_path))
    parent, first = live_runs(tmp_path)

    # A value in the middle of an axis, with more replicas than the others have.
    cube = make_cube(T=(0.1, 0.2, 0.3), replicas=12)
    cube["status"][[0, 2], :, 8:] = Status.SKIPPED
    path = save(cube, tmp_path)
    assert [sync(path).written, sync(path).written] == [1, 0]
    _, second = live_runs(tmp_path)
    assert ids(first).items() < ids(second).items()

    assert sync(save(make_cube(T=(0.1, 0.2, 0.3), replicas=12), tmp_path)).written == 2
    same_parent, third = live_runs(tmp_path)
    assert same_parent.info.run_id == parent.info.run_id
    assert [run.data.metrics["replicas"] for run in third.values()] == [12, 12, 12]
    assert dict(ids(second).items() & ids(third).items()).keys() == {"T=0.2, D=3"}
    table = logged_table(tmp_path, parent, tmp_path)
    assert [float(row["mu"]) for row in table] == pytest.approx([1.1, 1.2, 1.3], abs=1e-3)

    sync(save(make_cube(T=(0.2,), replicas=12), tmp_path))
    assert live_runs(tmp_path)[1].keys() == {"T=0.2, D=3"}


def test_nothing_is_finished_falsely(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "episweep.tracking.mlflow.sync.opened._BYTES_A_JOB", 1
    )  # a piece for each point
    cube = make_cube(T=(0.1, 0.2, 0.3, 0.4))
    cube["status"][1, 0, 7] = Status.PENDING
    cube["status"][3] = Status.SKIPPED
    synced = sync(save(cube, tmp_path))
    parent, nested = live_runs(tmp_path)
    assert (synced.points, synced.complete, parent.info.status) == (3, 2, "KILLED")
    assert nested.keys() == {"T=0.1, D=3", "T=0.3, D=3"}

    cube["status"][1, 0, 7] = cube["status"][3] = Status.FAILED
    sync(save(cube, tmp_path))
    parent, nested = live_runs(tmp_path)
    partly, wholly = nested["T=0.2, D=3"], nested["T=0.4, D=3"]
    assert {parent.info.status, partly.info.status, wholly.info.status} == {"FAILED"}
    assert partly.data.metrics["final_size"] == pytest.approx(0.33)
    assert (wholly.data.metrics["replicas"], wholly.data.metrics["failed_replicas"]) == (0, 8)
    assert not {"mu", "final_size", "mean_I"} & wholly.data.metrics.keys()

    assert sync(save(make_cube(T=(0.1, 0.2, 0.3, 0.4)), tmp_path)).status == "FINISHED"
    assert {run.info.status for run in live_runs(tmp_path)[1].values()} == {"FINISHED"}


def test_damage_is_never_averaged(tmp_path):
    path = save(make_cube(), tmp_path)
    chunk = path / "I/c/0/0/1/0"
    chunk.write_bytes(chunk.read_bytes()[:20])
    assert sync(path).status == "FAILED"
    chunk.unlink()
    assert sync(path).status == "FAILED"
    assert [run.data.metrics for run in live_runs(tmp_path)[1].values()] == [{}, {}]
    assert sync(save(make_cube(), tmp_path)).written == 2


def test_what_a_crash_or_a_user_left_is_repaired(tmp_path):
    path = save(make_cube(T=(0.1, 0.2, 0.3)), tmp_path)
    sync(path)
    client, (parent, before) = mlflow_client(tmp_path), live_runs(tmp_path)
    client.update_run(before["T=0.1, D=3"].info.run_id, status="RUNNING")
    client.delete_run(before["T=0.2, D=3"].info.run_id)
    for original in (parent, before["T=0.3, D=3"]):
        double = client.create_run(parent.info.experiment_id, tags=original.data.tags)
        client.set_terminated(double.info.run_id)
    assert sync(path).written == 2
    assert {run.info.status for run in live_runs(tmp_path)[1].values()} == {"FINISHED"}

    client.delete_run(parent.info.run_id)
    assert sync(path).written == len(live_runs(tmp_path)[1]) == 3

    client.delete_experiment(parent.info.experiment_id)
    assert sync(path).written == len(live_runs(tmp_path)[1]) == 3
    assert client.get_experiment(parent.info.experiment_id).lifecycle_stage == "deleted"


def test_rivals_share_a_new_store(tmp_path):
    one, other = save(make_cube(), tmp_path), save(make_cube(name="b"), tmp_path, "b")
    with connect(Address.resolve(None, tmp_path / "warm")), ThreadPoolExecutor(3) as pool:
        assert sum(synced.written for synced in pool.map(sync, [one, one, other])) == 4
    assert len(live_runs(tmp_path)[1]) == len(live_runs(tmp_path, "b")[1]) == 2


def test_a_copied_folder_opens_without_its_original(tmp_path):
    original, copy = tmp_path / "a b" / "results", tmp_path / "δ 100%41 #?'" / "moved"
    sync(save(make_cube(), original))
    shutil.copytree(original, copy)
    shutil.rmtree(original.parent)
    parent, _ = live_runs(copy)
    assert parent.data.tags["episweep.cube"] == str(copy / "demo.zarr")
    assert len(logged_table(copy, parent, copy)) == 2
    assert sync(copy / "demo.zarr").written == 0
    assert list(tmp_path.iterdir()) == [copy.parent]
    assert sync(save(make_cube(), original)).written == len(live_runs(original)[1]) == 2


def test_every_layout_of_points(tmp_path):
    sync(save(make_cube(name="none").isel(T=0, D=0, drop=True), tmp_path))
    assert live_runs(tmp_path, "none")[1]["toy"].data.metrics["replicas"] == 8

    name = "it's `odd`/../"
    cube = make_cube(T=(0.1, 1 / 3), name=name).isel(D=0, drop=True).rename_dims(T="point")
    cube = cube.drop_indexes("T").isel(point=[0, 1, 1]).rename(I="cases (new)").drop_vars("C")
    cube = cube.assign_coords(rule=("point", np.array(["=1+1", "b", "b"], object)))
    sync(save(cube, tmp_path))
    parent, nested = live_runs(tmp_path, name)
    runs = {run.data.params["T"]: run for run in nested.values()}
    assert runs.keys() == {"0.1", repr(1 / 3)}
    assert set(runs[repr(1 / 3)].info.run_name.split(", ")) == {"T=0.333333", "rule=b"}
    assert "episweep.reason" not in runs["0.1"].data.tags  # no curve, so no exponent to explain
    assert [row["rule"] for row in logged_table(tmp_path, parent, tmp_path, "summary")] == [
        "'=1+1",
        "b",
        "b",
    ]


def contents(where):
    """All that the nested runs hold, but for ids and clock times."""
    client, found = mlflow_client(where), {}
    for name, run in live_runs(where)[1].items():
        history = client.get_metric_history(run.info.run_id, "mean_I")
        found[name] = (
            (run.info.status, run.info.end_time is None),
            run.info.artifact_uri.endswith(f"/{run.info.run_id}/artifacts"),
            (
                run.data.params,
                run.data.metrics,
                run.data.tags | {"mlflow.parentRunId": "", "episweep.order": ""},
            ),
            sorted((step.step, step.value) for step in history),
        )
    return found


def test_rows_equal_what_the_client_writes_to_tables_it_does_not_know(tmp_path):
    cube = make_cube()
    cube["status"][0, 0, 0] = Status.FAILED
    rows, calls = tmp_path / "rows", tmp_path / "calls"
    mlflow_client(calls)
    with closing(sqlite3.connect(calls / "mlflow.db")) as store:
        store.execute("ALTER TABLE metrics ADD COLUMN from_a_later_release")
    for folder in (rows, calls):
        sync(save(cube, folder))
        assert sync(folder / "demo.zarr").written == 0
    assert contents(rows) == contents(calls)

    def rising(folder):  # only rows get ids that begin with the time
        runs = live_runs(folder)[1].values()
        return all(int(run.info.run_id[:12], 16) == run.info.start_time for run in runs)

    assert rising(rows), "MLflow's tables have changed, so the quick path is off"
    assert not rising(calls)


def test_a_store_that_is_no_database_is_named(tmp_path):
    path = save(make_cube(), tmp_path)
    (tmp_path / "mlflow.db").write_text("not a database, though long enough to be taken for one")
    with pytest.raises(EpisweepError, match=r"mlflow\.db: file is not a database"):
        sync(path)
    with pytest.raises(EpisweepError, match="http://HOST:PORT"):
        sync(path, "localhost:5000")


def test_a_run_has_the_limits_beside_its_slopes_or_the_reason(tmp_path):
    keys = {"model": "grid", "name": "demo", "replicas": 30, "t_max": 128, "seed": 1}
    fill(keys | {"parameters": PERCOLATION | {"beta": 0.8, "L": [60, 300]}}, tmp_path / "demo.zarr")
    sync(tmp_path / "demo.zarr")
    parent, runs = live_runs(tmp_path)
    small, large = runs["L=60"].data, runs["L=300"].data
    fit = episweep.exponents(episweep.open_cube(tmp_path / "demo.zarr")).sel(L=300)
    assert large.metrics["nu_limit_high"] == pytest.approx(fit["nu_limit_high"].item())
    assert all("are slopes from t = " in run.tags["mlflow.note.content"] for run in (small, large))
    assert "mu_limit" not in small.metrics and "raise L" in small.tags["episweep.limit_reason"]
    rows = logged_table(tmp_path, parent, tmp_path)
    assert (
        "raise L" in rows[0]["limit_reason"]
        and float(rows[1]["mu_limit"]) == large.metrics["mu_limit"]
    )


@pytest.mark.system
def test_cubes_that_share_a_tracker_and_a_definition_keep_their_own_runs(tmp_path, monkeypatch):
    uri = f"sqlite:///{tmp_path}/shared.db"

    def families():
        client = mlflow_client(uri)
        runs = client.search_runs([client.get_experiment_by_name("demo").experiment_id])
        sizes = Counter(run.data.tags.get("mlflow.parentRunId") for run in runs)
        return sorted(size for parent, size in sizes.items() if parent), sizes[None]

    tasks = [
        save(make_cube(T=(0.1, 0.2)), tmp_path / "a"),
        save(make_cube(T=(0.2, 0.3, 0.4)), tmp_path / "b"),
        save(make_cube(T=(0.1, 0.2), replicas=12), tmp_path / "c"),
    ]
    assert [sync(path, uri).written for path in tasks * 2] == [2, 3, 2, 0, 0, 0]
    assert families() == ([2, 2, 3], 3)

    # A cube that has moved and grown, and one that is resumed from another host.
    shutil.rmtree(tmp_path / "b")
    assert sync(save(make_cube(T=(0.2, 0.3, 0.4, 0.5)), tmp_path / "moved"), uri).written == 1
    monkeypatch.setattr(socket, "gethostname", lambda: "node-2")
    assert sync(tasks[0], uri).written == 0
    # Another task, whose own disk has the same path.
    monkeypatch.setattr(socket, "gethostname", lambda: "node-3")
    assert sync(save(make_cube(T=(0.9,)), tmp_path / "a"), uri).written == 1
    assert families() == ([1, 2, 2, 4], 4)
    # The next task on that disk, and a cube that holds all of another one and more.
    assert sync(save(make_cube(T=(0.8,)), tmp_path / "a"), uri).written == 1
    assert sync(save(make_cube(T=(0.8, 0.7)), tmp_path / "d"), uri).written == 2
    assert families() == ([1, 1, 2, 2, 2, 4], 6)


@pytest.mark.system
def test_following_a_sweep_reads_the_marks_of_only_the_points_that_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr("episweep.tracking.cubes.layout.VALUES_PER_CHUNK", 20 * 50)
    monkeypatch.setattr("episweep.tracking.mlflow.sync.parent.overview", lambda *_: [])
    monkeypatch.setattr("episweep.tracking.mlflow.sync.opened._BYTES_A_JOB", 1)  # a point at a time
    read, statuses, path = [], Chunks.statuses, tmp_path / "cheap.zarr"

    def counted(chunks, regions):
        read.extend(regions := list(regions))
        return statuses(chunks, regions)

    def marks_read_by(step):
        with monkeypatch.context() as patch:
            patch.setattr(Chunks, "statuses", counted)
            read.clear()
            return step(), len(read)

    fill(cheap(), path, at_most=3)  # two points of twelve chunks
    with reconcile.reconciling(Target(str(path))) as reconciler:
        assert marks_read_by(reconciler.catch_up) == (0, 24)
        fill(cheap(), path)
        assert marks_read_by(lambda: reconciler.catch_up([1])) == (1, 12)
        assert list(live_runs(tmp_path, "cheap")[1]) == ["gamma=0.1"]
        synced, count = marks_read_by(reconciler.finish)
    assert (synced.status, count) == ("FINISHED", 24)
