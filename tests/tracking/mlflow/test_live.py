"""The live synchronisation's process, with real stores and servers."""

import base64
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection

import psutil
import pytest
import zarr

import episweep
from episweep import Parameter
from episweep.analysis.indexing.status import Status
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.searches import precision
from episweep.tracking.mlflow.sync.live import LiveSync
from episweep.tracking.mlflow.sync.reconcile import sync
from tests.sweeps.fits.local import school
from tests.tracking.mlflow.test_sync import (
    contents,
    live_runs,
    logged_table,
    make_cube,
    mlflow_client,
    no_tracker_from_the_environment,  # noqa: F401
    save,
)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def half_done(folder):
    """A cube whose second point has its data but not yet its mark."""
    path = save(make_cube(), folder)
    zarr.open_array(path / "status")[1] = Status.PENDING
    return path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.mark.system
@pytest.mark.parametrize("points", [[], [1]], ids=["anywhere", "at a point"])
def test_runs_appear_while_the_sweep_goes_on(tmp_path, points, caplog):
    def counts():
        tags = live_runs(tmp_path)[0].data.tags
        said = tags["mlflow.note.content"].partition(" points are complete.")[0]
        return tags["episweep.complete_points"], tags["episweep.points"], said

    sync(save(make_cube(T=(0.1,)), tmp_path))
    path = half_done(tmp_path)
    with caplog.at_level("INFO", "episweep"), LiveSync(str(path), None) as live:
        until(lambda: live.link)
        assert counts() == ("1", "2", "1 of 2")
        assert f"ui --out {tmp_path}` and open {live.link}" in caplog.text
        parent, nested = live_runs(tmp_path)
        assert (parent.info.status, list(nested)) == ("RUNNING", ["T=0.1, D=3"])
        zarr.open_array(path / "status")[1] = Status.DONE
        live.notify(points)
        until(lambda: counts() == ("2", "2", "2 of 2"))
        assert len(live_runs(tmp_path)[1]) == 2
    assert live.problem is None
    assert live_runs(tmp_path)[0].info.status == "FINISHED"
    assert sync(path).written == 0


def test_a_dead_server_costs_nothing_but_a_note(tmp_path):
    path, port = save(make_cube(), tmp_path), free_port()
    with LiveSync(str(path), f"http://me:hunter2@127.0.0.1:{port}") as live:
        words = psutil.Process(live._tracker.process.pid).cmdline()
        assert not any("hunter2" in word for word in words)
    assert live.link is None
    assert "refused" in live.problem
    assert f"episweep sync {path} --tracking-uri 'http://me:***@127.0.0.1:{port}'" in live.problem
    assert "hunter2" not in live.problem


@pytest.mark.system
def test_a_hanging_server_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "600")
    monkeypatch.setattr("episweep.tracking.mlflow.sync.live.PATIENCE", 2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(120)
        uri = f"http://me:p%40ss@127.0.0.1:{silent.getsockname()[1]}"
        with LiveSync(str(save(make_cube(), tmp_path)), uri) as live:
            caller, _ = silent.accept()
            assert base64.b64encode(b"me:p@ss") in caller.recv(4096)
        caller.close()
    assert "does not answer" in live.problem
    assert not psutil.pid_exists(live._tracker.process.pid)


@pytest.mark.system
def test_an_interrupt_ends_the_parent(tmp_path):
    with pytest.raises(KeyboardInterrupt), LiveSync(str(half_done(tmp_path)), None) as live:
        until(lambda: live.link)
        raise KeyboardInterrupt
    assert live.problem is None
    assert live_runs(tmp_path)[0].info.status == "KILLED"


@pytest.mark.system
def test_a_killed_driver_is_noticed(tmp_path):
    script = (
        "import sys, time; from episweep.tracking.mlflow.sync.live import LiveSync\n"
        "with LiveSync(sys.argv[1], None) as live:\n"
        "    while not live.link: time.sleep(0.1)\n"
        "    print({'mlflow', 'xarray'} & set(sys.modules), flush=True); time.sleep(600)"
    )
    command = [sys.executable, "-c", script, half_done(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
        heavy = driver.stdout.readline()
        (follower,) = psutil.Process(driver.pid).children()
        driver.kill()
    assert heavy == "set()\n"
    until(lambda: not follower.is_running() or follower.status() == psutil.STATUS_ZOMBIE)
    assert live_runs(tmp_path)[0].info.status == "KILLED"


@pytest.mark.system
def test_a_deleted_experiment_is_reported(tmp_path):
    path = half_done(tmp_path)
    with LiveSync(str(path), None) as live:
        until(lambda: live.link)
        mlflow_client(tmp_path).delete_experiment(live_runs(tmp_path)[0].info.experiment_id)
        zarr.open_array(path / "status")[1] = Status.DONE
    assert "'demo' was deleted" in live.problem
    assert live.problem.endswith(f"episweep sync {path}")


@pytest.mark.system
def test_the_ui_serves_a_moved_folder_and_takes_runs(tmp_path):
    sync(save(make_cube(name="old"), tmp_path / "results"))
    run = live_runs(tmp_path / "results", "old")[0].info
    folder, port = shutil.move(tmp_path / "results", tmp_path / "moved here"), free_port()
    command = [sys.executable, "-c", "from episweep.cli import main; main()"]
    command += ["ui", "--out", folder, "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            server = f"http://127.0.0.1:{port}"
            assert ui.stdout.readline().startswith(f"{server}/#/experiments/{run.experiment_id}/")
            family = psutil.Process(ui.pid).children(recursive=True)
            sockets = [each for process in family for each in process.net_connections()]
            assert {each.laddr for each in sockets if not each.raddr} == {("127.0.0.1", port)}
            with closing(HTTPConnection("127.0.0.1", port)) as browser:
                browser.request("GET", f"/get-artifact?path=exponents.csv&run_uuid={run.run_id}")
                assert browser.getresponse().read().startswith(b"T,D,mu,")

            sync(save(make_cube(replicas=4), tmp_path), server)
            path = save(make_cube(), tmp_path)
            synced = sync(path, f"http://me:hunter2@127.0.0.1:{port}")
            assert synced.link.startswith(f"{server}/#/")
            assert sync(path).written == synced.written == 2
            assert contents(server) == contents(tmp_path)
            assert len(logged_table(server, live_runs(server)[0], tmp_path)) == 2
        finally:
            ui.terminate()
    assert ui.returncode == 0
    assert not any(process.is_running() for process in family)
    assert b"hunter2" not in (folder / "mlflow.db").read_bytes()


@episweep.model(parameters={"seconds": Parameter(float, 0)}, curves=[], summaries=["x"])
def sleepy(p, rng, times):
    time.sleep(p.seconds)
    return rng.random()


def durations(folder):
    infos = {name: run.info for name, run in live_runs(folder)[1].items()}
    return {name: i.end_time and (i.end_time - i.start_time) / 1000 for name, i in infos.items()}


@pytest.mark.system
def test_a_points_duration_is_its_compute_time_and_a_rebuilt_run_has_none(tmp_path, shared_ray):
    sweep = {"model": sleepy, "name": "demo", "seed": 1, "parameters": {"seconds": [0, 0.2]}}
    for replicas in (2, 5):
        episweep.run(sweep | {"replicas": replicas}, out=tmp_path, workers=2)
    found = durations(tmp_path)
    assert found["seconds=0"] < 1 <= found["seconds=0.2"] < 2  # sleeping takes no core
    shutil.copytree(tmp_path / "demo.zarr", tmp_path / "copy/demo.zarr")
    sync(tmp_path / "copy/demo.zarr")
    assert set(durations(tmp_path / "copy").values()) == {None}


def waiting_for_mlflow(monkeypatch, owner, name, folder, seen, totals):
    """Before the second call of a function and so on, wait until MLflow shows the next total."""
    usual, count = getattr(owner, name), iter(range(10**6))

    def shown():
        with suppress(Exception):  # the store is not there yet
            parent, nested = live_runs(folder)
            total = sum(run.data.metrics.get("replicas", 1) for run in nested.values())
            return parent.info.status == "RUNNING" and total
        return 0

    def patient(*arguments, **keywords):
        if 0 < (call := next(count)) <= len(totals):  # it may show a part of a round first
            until(lambda: (folder / "mlflow.db").exists() and shown() >= totals[call - 1])
            seen.append(shown())
        return usual(*arguments, **keywords)

    monkeypatch.setattr(owner, name, patient)


@pytest.mark.system
def test_the_rounds_of_a_precision_target_appear_while_it_runs(tmp_path, shared_ray, monkeypatch):
    waiting_for_mlflow(monkeypatch, precision, "judge", tmp_path, seen := [], [38, 48])
    target = {"quantity": "x", "half_width": 0.08}
    cube = episweep.run({"model": sleepy, "name": "demo", "precision": target}, out=tmp_path)
    [run] = live_runs(tmp_path)[1].values()
    assert seen == [38, 48] and run.data.metrics["replicas"] == cube.sizes["replica"]


@pytest.mark.system
def test_trials_appear_while_a_fit_runs_and_are_kept_at_its_end(tmp_path, shared_ray, monkeypatch):
    waiting_for_mlflow(monkeypatch, Problem, "scores", tmp_path, seen := [], [10])
    episweep.fit(school() | {"name": "demo", "trials": 20, "batch": 10}, out=tmp_path)
    parent, nested = live_runs(tmp_path)
    assert (seen, len(nested), parent.info.status) == ([10], 20, "FINISHED")
    with closing(sqlite3.connect(tmp_path / "mlflow.db")) as store:
        assert store.execute("SELECT count(*) FROM runs").fetchone() == (21,)
