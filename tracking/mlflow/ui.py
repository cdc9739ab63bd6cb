"""Serves MLflow's own UI on loopback, with as few processes as it allows."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException

import psutil

from episweep.errors import EpisweepError
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.client import connect, store_uri
from episweep.tracking.mlflow.store.library import NO_TELEMETRY
from episweep.tracking.mlflow.store.record import NESTED_IN, VIEW
from episweep.tracking.mlflow.store.server import HOME, create_app
from episweep.tracking.mlflow.sync.reconcile import rebuild_if_marked

HOST = "127.0.0.1"
_LATEST = "attributes.end_time DESC"


def latest_link(address: Address, port: int) -> str | None:
    """The page of the sweep or fit that was logged last."""
    with connect(address):  # which migrates an old store, or marks it
        pass
    rebuild_if_marked(address)
    with connect(address) as client:
        ids = [experiment.experiment_id for experiment in client.search_experiments()]
        found = client.search_runs(ids, max_results=1, order_by=[_LATEST]) if ids else []
        if not found:
            return address.link("0", port=port)
        parent = client.get_run(found[0].data.tags.get(NESTED_IN, found[0].info.run_id))
    return address.link(parent.info.experiment_id, parent.data.tags.get(VIEW, ""), port)


def require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as fault:
        raise EpisweepError(
            f"Port {port} is not free ({os.strerror(fault.errno or 0)}). Use another --port."
        ) from None


@contextmanager
def serving(address: Address, port: int, home: str = "") -> Iterator[subprocess.Popen[bytes]]:
    """The server, once it answers. It and its children end with the block.

    Its bare address leads to the link `home`.
    """
    settings = {
        "MLFLOW_BACKEND_STORE_URI": store_uri(address),  # not an argument: it may hold a password
        HOME: home.partition("#")[2],
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
        "MLFLOW_MODEL_CATALOG_URI": "",  # or it fetches price lists of language models
    }
    command = [sys.executable, "-P", "-m", create_app.__module__, "server", "--workers", "1"]
    command += ["--app-name", "episweep", "--host", HOST, "--port", str(port)]
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            command,
            env=os.environ | NO_TELEMETRY | settings,
            cwd=address.database and address.database.parent,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.2)
            if server.poll() is None:
                yield server
            if server.poll():
                log.seek(0)
                said = address.scrub(log.read().decode(errors="replace")).strip().splitlines()
                raise EpisweepError("\n".join(["MLflow's server stopped. It said:", *said[-5:]]))
        finally:
            _end(server)


def _answers(port: int) -> bool:
    connection = HTTPConnection(HOST, port, timeout=2)  # unlike urllib, never through a proxy
    with closing(connection), suppress(OSError, HTTPException):
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    return False


def _end(server: subprocess.Popen[bytes]) -> None:
    if server.poll() is not None:
        return
    launcher = psutil.Process(server.pid)
    family = [*launcher.children(recursive=True), launcher]
    for process in family:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
    for process in psutil.wait_procs(family, timeout=5)[1]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    server.wait()
