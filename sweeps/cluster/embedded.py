"""A private Ray that talks to loopback only. Every use of Ray's private parts is in this file."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import ray
from ray._private import ray_constants, worker
from ray._private.node import Node

# The dashboard's process starts even with include_dashboard=False, and probes cloud metadata
# addresses even with usage statistics off. The other two only cost time: one runs the autoscaler,
# the other copies actors' logs to the driver.
UNWANTED_PROCESSES = ("start_api_server", "start_monitor", "start_log_monitor")

_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # every listener on 127.0.0.1
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
}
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


def start_embedded(cpus: int) -> None:
    with ExitStack() as patches:
        patches.enter_context(loopback_only())
        patches.enter_context(no_uv_upload())
        # If Ray renames one of these, patching raises and nothing starts.
        for starter in UNWANTED_PROCESSES:
            patches.enter_context(mock.patch.object(Node, starter))
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            object_store_memory=100_000_000 + 32_000_000 * cpus,
            include_dashboard=False,
            log_to_driver=False,
            logging_level=logging.ERROR,
            _temp_dir=_temp_folder(),
        )


def _temp_folder() -> str | None:
    """None for Ray's own choice. That one is shared, and its first user locks the others out."""
    if "RAY_TMPDIR" in os.environ or os.name == "nt":
        return None
    name = f"episweep-{os.getuid()}"
    folder = Path(tempfile.gettempdir(), name)
    return str(folder if len(bytes(folder)) <= _LONGEST_TEMP_PATH else Path("/tmp", name))
