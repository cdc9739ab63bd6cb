"""The real command, with its own Ray and MLflow, stopped part-way."""

import json
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from episweep import EpisweepError
from episweep.tracking.cubes.reading import count_replicas
from tests.sweeps.small import assert_holds

pytestmark = pytest.mark.system

PARAMETERS = {"L": 200, "T": [0.3, 0.4, 0.5, 0.6]}
DEFINITION = {"model": "ising-contact", "replicas": 400, "seed": 1, "parameters": PARAMETERS}
TOTAL = 1600


def start(out):
    settings = ["replicas=400", *(f"{name}={value}" for name, value in PARAMETERS.items())]
    command = [sys.executable, "-m", "episweep", "run", "ising-contact", "--json", "--out", out]
    command += [f"--set={setting}" for setting in settings]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def done(path):
    with suppress(EpisweepError):
        return count_replicas(path)["done"]
    return 0


def mlflow_runs(out):
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{out}/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("ising-contact").experiment_id])
    return sorted((run.info.run_name, run.info.status) for run in runs)


def still_alive(processes, seconds):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + seconds
    while (left := [*filter(alive, processes)]) and time.monotonic() < deadline:
        time.sleep(0.2)
    return left


@pytest.mark.parametrize(
    ("stop", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_the_next_run_does_only_what_is_missing(tmp_path, stop, code):
    path = tmp_path / "ising-contact.zarr"
    with start(tmp_path) as first:
        while done(path) < 0.4 * TOTAL:
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.1)
        children = psutil.Process(first.pid).children(recursive=True)
        assert children
        first.send_signal(stop)
        assert first.wait(60) == code
        assert not still_alive(children, seconds=30 if stop == signal.SIGKILL else 10)
        if stop != signal.SIGKILL:
            complaints = first.stderr.read()
            assert "running it again resumes" in complaints and "Traceback" not in complaints
    kept = done(path)
    assert 0.4 * TOTAL <= kept < TOTAL

    with start(tmp_path) as second:
        printed, complaints = second.communicate(timeout=300)
    assert second.returncode == 0, complaints
    assert json.loads(printed)["computed"] == TOTAL - kept
    assert_holds(path, DEFINITION)
    names = [*(f"T={T}" for T in PARAMETERS["T"]), "ising-contact"]
    assert mlflow_runs(tmp_path) == [(name, "FINISHED") for name in names]
