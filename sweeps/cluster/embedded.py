"""A private Ray that talks to loopback only."""

import ipaddress
import logging
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import ray

from episweep.common.locks import has_flock
from episweep.common.overrides import environment, is_tested
from episweep.errors import EpisweepError
from episweep.sweeps.cluster import internals

_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/"}
_SETTINGS = {
    "preload_python_modules": ["episweep.sweeps.cluster.batches"],
    # The raylet often calls its object store too soon, and would wait a second to try again.
    "raylet_client_connect_timeout_milliseconds": 20,
    "raylet_client_num_connect_attempts": 1000,
    # Nothing reads these, and there is no other node to tell.
    "enable_metrics_collection": False,
    "event_stats": False,
    "task_events_report_interval_ms": 0,
    "raylet_report_resources_period_milliseconds": 1000,
    "gcs_pull_resource_loads_period_milliseconds": 10_000,
    "memory_monitor_refresh_ms": 1000,
}
_RUNTIME_ENVIRONMENT_SOURCES = ("RAY_RUNTIME_ENV_HOOK", "RAY_JOB_CONFIG_JSON_ENV_VAR")
_THREADS = "OMP_NUM_THREADS"
_TOKEN = secrets.token_hex(32)
_LONGEST_TEMP_PATH = 39  # bytes; Ray puts sockets below it, and their paths are limited


@contextmanager
def loopback_only() -> Iterator[None]:
    clusters = internals.switched_off("ENABLE_RAY_CLUSTER", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
    with environment(_NO_REPORTS), clusters:
        yield


def no_uv_upload() -> Any:
    """Under `uv run`, Ray would upload the working directory and run the actors in the copy."""
    return internals.switched_off(*["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] * 2)


def start_embedded(cpus: int, with_agents: bool = False) -> Path:
    """Returns the folder of its logs and sockets."""
    with_agents |= os.name != "posix" or any(map(os.environ.get, _RUNTIME_ENVIRONMENT_SOURCES))
    with ExitStack() as changes:
        _confine(changes)
        changes.enter_context(no_uv_upload())
        changes.enter_context(environment(_token_unless_at_home()))
        changes.enter_context(internals.with_token())
        # Ray sets this for an actor too, but only after numpy has started a thread for every core.
        changes.enter_context(environment({_THREADS: os.environ.get(_THREADS, "1")}))
        if is_tested(ray):  # the rest only saves time
            changes.enter_context(internals.without_monitors())
            if not with_agents:
                changes.enter_context(internals.idle_agents())
        started: Any = ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            object_store_memory=100_000_000 + 32_000_000 * cpus,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            _system_config=dict(_SETTINGS) if is_tested(ray) else None,
            _temp_dir=_temp_folder(),
        )
    return Path(started.address_info["session_dir"])


def _confine(changes: ExitStack) -> None:
    """Refuses a Ray that cannot be kept from calling out, or from listening beyond loopback."""
    try:
        changes.enter_context(loopback_only())
        changes.enter_context(internals.without_dashboard())
        if unknown := internals.unknown_processes():
            problem = f"it would start a process that is not known ({', '.join(sorted(unknown))})"
        elif not ipaddress.ip_address(ray.util.get_node_ip_address()).is_loopback:
            problem = "it would listen on this machine's network"
        else:
            return
    except internals.CHANGED as error:
        problem = f"it has changed ({error})"
    raise EpisweepError(
        f"Ray {ray.__version__} cannot be kept to this machine, since {problem}. Upgrade episweep, "
        "or install an earlier Ray."
    )


def _token_unless_at_home() -> dict[str, str]:
    """Ray would write its token to the home folder itself, and log that. It may not be writable."""
    if not internals.has_token():
        with suppress(OSError, RuntimeError):
            (file := internals.token_file()).parent.mkdir(mode=0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=file.parent, buffering=0) as draft:
                draft.write(_TOKEN.encode())
                os.link(draft.name, file)  # whole, private, and never over another node's
    return {} if internals.has_token() else {"RAY_AUTH_TOKEN": _TOKEN}


def _temp_folder() -> str | None:
    """None for Ray's own choice. That one is shared, and its first user locks the others out."""
    if "RAY_TMPDIR" in os.environ or os.name == "nt":
        return None
    name = f"episweep-{os.getuid()}"
    folder = Path(tempfile.gettempdir(), name)
    is_fit = len(bytes(folder)) <= _LONGEST_TEMP_PATH and has_flock(folder.parent)
    return str(folder if is_fit else Path("/tmp", name))
