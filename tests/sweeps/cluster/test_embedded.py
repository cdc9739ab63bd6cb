"""The embedded mode talks to loopback only."""

import inspect
import ipaddress
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.namespaces import unshare

WATCHER = Path(__file__).with_name("watched_sweep.py")


def watch(folder, *command):
    # Nothing of the harness's own protection is passed on, nor the signs of a test run that
    # make MLflow hold its telemetry back.
    kept = {name: os.environ[name] for name in ("PATH", "NUMBA_CACHE_DIR") if name in os.environ}
    ran = subprocess.run(
        [*unshare("--net"), sys.executable, WATCHER, sys.executable, *command],
        env=kept | {"HOME": str(folder), "PYTHONDONTWRITEBYTECODE": "1"},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=300,
    )
    seen = json.loads(ran.stdout)
    assert seen["code"] == 0, ran.stderr
    return seen | {"printed": ran.stderr}


def is_loopback(host):
    return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback


@pytest.mark.system
def test_a_default_sweep_sends_nothing_out_and_listens_on_loopback_only(tmp_path):
    seen = watch(tmp_path, "-m", "episweep", "run", "ising-contact", "--workers=8000")
    assert (tmp_path / "results/mlflow.db").exists()
    assert "Note: 8000 workers were asked for" in seen["printed"]
    assert seen["requests"] == []
    assert seen["unroutable"] == 0
    assert seen["listening"]
    assert all(is_loopback(host) for host, _ in seen["listening"])


@pytest.mark.system
def test_the_watcher_sees_a_request_and_an_open_port(tmp_path):
    leak = """
import contextlib, socket, time, urllib.request
with socket.create_server(("", 0)), contextlib.suppress(OSError):
    time.sleep(1)
    urllib.request.urlopen("http://127.0.0.2:9/probe")
"""
    seen = watch(tmp_path, "-c", leak)
    assert seen["requests"] == ["GET http://127.0.0.2:9/probe HTTP/1.1"]
    assert not all(is_loopback(host) for host, _ in seen["listening"])


def test_ray_starts_no_process_that_has_not_been_looked_at():
    from ray._private.node import Node

    from episweep.sweeps.cluster.embedded import UNWANTED_PROCESSES

    source = "".join(map(inspect.getsource, [Node.start_head_processes, Node.start_ray_processes]))
    harmless = {"start_gcs_server", "start_raylet", "start_ray_client_server"}
    assert set(re.findall(r"self\.(start_\w+)\(", source)) == harmless | set(UNWANTED_PROCESSES)
