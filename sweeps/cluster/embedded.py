"""A private Ray that talks to loopback only. Every use of Ray's private parts is in this file."""

import logging
import os
import secrets
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import ray
from ray._private import ray_constants, services, utils, worker
from ray._private.node import Node

_raylet: Any = ray._raylet  # its stub lacks most names

# The dashboard's process starts even with include_dashboard=False, and probes cloud metadata
# addresses even with usage statistics off. The other two only cost time: one runs the autoscaler,
# the other copies actors' logs to the driver.
UNWANTED_PROCESSES = ("start_api_server", "start_monitor", "start_log_monitor")

_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # every listener on 127.0.0.1
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
}
_SETTINGS = {
    "preload_python_modules": [
        "episweep.sweeps.cluster.batches"
    ],  # while Ray still waits for its node
    # Nothing reads these, and there is no other node to tell.
    "enable_metrics_collection": False,
    "event_stats": False,
    "task_events_report_interval_ms": 0,
    "raylet_report_resources_period_milliseconds": 1000,
    "gcs_pull_resource_loads_period_milliseconds": 10_000,
    "memory_monitor_refresh_ms": 1000,
}
_IDLE_AGENT = Path(__file__).with_name("idle_agent.py")
_AGENT_FLAGS = ("--dashboard_agent_command", "--runtime_env_agent_command")
_AGENT_PORTS = (
    _raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME,
    _raylet.METRICS_AGENT_PORT_NAME,
    _raylet.METRICS_EXPORT_PORT_NAME,
    _raylet.RUNTIME_ENV_AGENT_PORT_NAME,
)
_RUNTIME_ENVIRONMENT_SOURCES = ("RAY_RUNTIME_ENV_HOOK", "RAY_JOB_CONFIG_JSON_ENV_VAR")
_TOKEN = secrets.token_hex(32)
_LONGEST_TEMP_PATH = 39  # bytes; Ray puts sockets below it, and their paths are limited


@contextmanager
def loopback_only() -> Iterator[None]:
    """Ray reads these settings at import, which may have happened already."""
    with (
        mock.patch.dict(os.environ, _ENVIRONMENT),
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
    ):
        yield


@contextmanager
def no_uv_upload() -> Iterator[None]:
    """Under `uv run`, Ray would upload the working directory and run the actors in the copy."""
    with mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False):
        yield


@contextmanager
def notices_on_stderr() -> Iterator[None]:
    """Ray reports a dead node on stdout, where it would spoil a command's JSON."""
    show = worker.print_to_stdstream

    def show_as_error(data: dict[str, object], ignore_prefix: bool) -> None:
        show(data | {"is_err": True}, ignore_prefix)

    with mock.patch.object(worker, "print_to_stdstream", show_as_error):
        yield


def start_embedded(cpus: int, with_agents: bool = False) -> None:
    with_agents |= os.name != "posix" or any(map(os.environ.get, _RUNTIME_ENVIRONMENT_SOURCES))
    with ExitStack() as patches:
        patches.enter_context(loopback_only())
        patches.enter_context(no_uv_upload())
        patches.enter_context(mock.patch.dict(os.environ, _token_unless_at_home()))
        # If Ray renames one of these, patching raises and nothing starts.
        for starter in UNWANTED_PROCESSES:
            patches.enter_context(mock.patch.object(Node, starter))
        if not with_agents:
            patches.enter_context(_idle_agents())
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            object_store_memory=100_000_000 + 32_000_000 * cpus,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            _system_config=dict(_SETTINGS),
            _temp_dir=_temp_folder(),
        )


@contextmanager
def _idle_agents() -> Iterator[None]:
    """The raylet waits for two agents, of metrics and of runtime environments, and dies with them.

    Neither is used here, and they take seconds to start, so idle processes stand in for them.
    """
    start = services.start_ray_process
    idle = subprocess.list2cmdline([sys.executable, "-IS", str(_IDLE_AGENT)])

    def start_with_idle_agents(command: list[str], kind: str, **how: Any) -> Any:
        if kind == ray_constants.PROCESS_TYPE_RAYLET:
            flags = dict(word.partition("=")[::2] for word in command)
            for port in _AGENT_PORTS:  # -1 is Ray's own word for a service that is not in use
                _raylet.persist_port(flags["--session_dir"], flags["--node_id"], port, -1)
            command = [*command, *(f"{agent}={idle}" for agent in _AGENT_FLAGS)]
        return start(command, kind, **how)

    with (
        mock.patch.object(services, "start_ray_process", start_with_idle_agents),
        mock.patch.object(utils, "get_dashboard_dependency_error"),  # imports a web server
    ):
        yield


def _token_unless_at_home() -> dict[str, str]:
    """Ray keeps the token of its connections in the home folder, which may not be writable."""
    if os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH"):
        return {}
    try:
        if not os.access((folder := Path.home() / ".ray") / "auth_token", os.R_OK):
            folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(_TOKEN.encode())  # which a full disk refuses
    except (OSError, RuntimeError):
        return {"RAY_AUTH_TOKEN": _TOKEN}
    return {}


def _temp_folder() -> str | None:
    """None for Ray's own choice. That one is shared, and its first user locks the others out."""
    if "RAY_TMPDIR" in os.environ or os.name == "nt":
        return None
    name = f"episweep-{os.getuid()}"
    folder = Path(tempfile.gettempdir(), name)
    return str(folder if len(bytes(folder)) <= _LONGEST_TEMP_PATH else Path("/tmp", name))
