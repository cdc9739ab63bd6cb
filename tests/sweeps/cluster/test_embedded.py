"""The embedded mode talks to loopback only."""

import ipaddress
import json
import os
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


@pytest.mark.system
def test_an_untested_ray_stays_on_loopback_without_what_only_saves_time(tmp_path):
    """By imitation: the installed Ray, taken for a later one."""
    script = """
import os, psutil, ray, episweep
from episweep.common.overrides import TESTED
from episweep.sweeps.cluster.embedded import start_embedded
TESTED["ray"] = (1, 0), (1, 1)
start_embedded(1)
commands = [" ".join(child.cmdline()) for child in psutil.Process().children(recursive=True)]
assert not any("idle_agent" in command for command in commands)
assert episweep.run({"model": "branching", "replicas": 4}, tracking=False)["status"].all()
"""
    seen = watch(tmp_path, "-c", script)
    assert (seen["requests"], seen["unroutable"]) == ([], 0)
    assert seen["listening"] and all(is_loopback(host) for host, _ in seen["listening"])


@pytest.mark.system
def test_a_ray_that_cannot_be_confined_is_refused_but_can_be_joined(shared_ray, tmp_path):
    """By imitation: the installed Ray, changed as a later one might be."""
    script = """
import sys, pytest, ray
from ray._private.node import Node
from episweep import EpisweepError
from episweep.sweeps.cluster.embedded import start_embedded
from episweep.sweeps.cluster.internals import KNOWN_PROCESSES
def refused(message):
    with pytest.raises(EpisweepError, match=f"kept to this machine.*{message}"):
        start_embedded(1)
with pytest.MonkeyPatch.context() as change:
    change.setattr(ray.util, "get_node_ip_address", lambda: "192.0.2.7")
    refused("listen")
KNOWN_PROCESSES.remove("start_monitor")
refused("start_monitor")
del Node.start_api_server
refused("start_api_server")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)

    change = "from ray._private.node import Node; del Node.start_api_server"
    (tmp_path / "sitecustomize.py").write_text(change)
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    command = [sys.executable, "-m", "episweep", "run", "sir-ode", "--no-tracking", "--workers=1"]
    how = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}, "text": True}
    refusal = subprocess.run(command, capture_output=True, **how)
    assert refusal.returncode == 2
    assert "start_api_server" in refusal.stderr and "--address" in refusal.stderr
    subprocess.run([*command, "--address", shared_ray], check=True, **how)


def test_the_installed_ray_starts_no_unknown_process_and_asks_for_a_token(shared_ray):
    from episweep.sweeps.cluster.internals import unknown_processes

    assert unknown_processes() == set()
    stranger = f"import ray; ray.init(address={shared_ray!r})"
    wrong = os.environ | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "0" * 64}
    ran = subprocess.run(
        [sys.executable, "-c", stranger], env=wrong, capture_output=True, text=True
    )
    assert ran.returncode and "token" in ran.stderr.lower()
