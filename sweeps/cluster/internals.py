"""Every use of Ray's private parts. They are looked up only when needed, since any may go."""

import inspect
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import ray

from episweep.common.overrides import environment, is_tested, release_of, replaced

# What each of these starts was checked for what it sends and where it listens.
KNOWN_PROCESSES = {
    *("start_gcs_server", "start_raylet", "start_ray_client_server"),
    *("start_api_server", "start_monitor", "start_log_monitor"),
}
CHANGED = (ImportError, AttributeError, OSError, TypeError)  # what a changed Ray raises here

_IDLE_AGENT = Path(__file__).with_name("idle_agent.py")
_AGENT_FLAGS = ("--dashboard_agent_command", "--runtime_env_agent_command")
_AGENT_PORTS = ("DASHBOARD_AGENT_LISTEN", "METRICS_AGENT", "METRICS_EXPORT", "RUNTIME_ENV_AGENT")


def _private(module: str) -> Any:
    return import_module(f"ray._private.{module}")


def _nothing(*_: Any, **__: Any) -> None:
    return None


@contextmanager
def switched_off(constant: str, variable: str) -> Iterator[None]:
    """Ray reads such a variable at import, which has happened already."""
    with environment({variable: "0"}), ExitStack() as changes:
        with suppress(*CHANGED):
            changes.enter_context(replaced(_private("ray_constants"), constant, False))
        yield


def without_dashboard() -> Any:
    """Its process starts even with include_dashboard=False, and probes cloud metadata addresses."""
    return replaced(_private("node").Node, "start_api_server", _nothing)


def unknown_processes() -> set[str]:
    node = _private("node").Node
    source = "".join(map(inspect.getsource, [node.start_head_processes, node.start_ray_processes]))
    return set(re.findall(r"self\.(start_\w+)\(", source)) - KNOWN_PROCESSES


def token_file() -> Path:
    return Path.home() / ".ray" / "auth_token"


def has_token() -> bool:
    if os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH"):
        return True
    try:
        return bool(token_file().read_bytes().strip())
    except (OSError, RuntimeError):
        return False


def token_is_optional() -> bool:
    """Before 2.59, Ray neither asks for a token nor sends one, unless RAY_AUTH_MODE says so."""
    return release_of(ray) < (2, 59) and "RAY_AUTH_MODE" not in os.environ


def token_for(address: str) -> Any:
    """To join a cluster. If that has no token, its actors could not answer a driver with one."""
    if not token_is_optional() or "://" in address:  # behind Ray's client, the server is the driver
        return with_token(has_token())
    try:
        with with_token(False):
            place = _private("services").canonicalize_bootstrap_address(address)
            any_id = ray.ClusterID.from_random().hex()  # or the client would ask for it, and wait
            client = import_module("ray._raylet").GcsClient(address=place, cluster_id=any_id)
            client.internal_kv_exists(b"", None, timeout=10)
    except ray.exceptions.RayError as error:
        return with_token("InvalidAuthToken" in str(error))
    return with_token(False)


@contextmanager
def with_token(is_used: bool = True) -> Iterator[None]:
    """Where the token is optional. The mode outlasts the block, until it is chosen again."""
    if not token_is_optional():
        yield
        return
    with environment({"RAY_AUTH_MODE": "token" if is_used else "disabled"}):
        import_module("ray._raylet").Config.initialize("")
        yield


@contextmanager
def notices_on_stderr() -> Iterator[None]:
    """Ray reports a dead node on stdout, where it would spoil a command's JSON."""
    if not is_tested(ray):
        yield
        return
    show = (worker := _private("worker")).print_to_stdstream

    def show_as_error(data: dict[str, object], ignore_prefix: bool) -> None:
        show(data | {"is_err": True}, ignore_prefix)

    with replaced(worker, "print_to_stdstream", show_as_error):
        yield


@contextmanager
def without_monitors() -> Iterator[None]:
    """One runs the autoscaler, and the other copies the actors' logs to the driver."""
    node = _private("node").Node
    with replaced(node, "start_monitor", _nothing), replaced(node, "start_log_monitor", _nothing):
        yield


@contextmanager
def idle_agents() -> Iterator[None]:
    """The raylet waits for two agents, of metrics and of runtime environments, and dies with them.

    Neither is used here, and they take seconds to start, so idle processes stand in for them.
    """
    services, raylet = _private("services"), import_module("ray._raylet")
    start = services.start_ray_process
    idle = subprocess.list2cmdline([sys.executable, "-IS", str(_IDLE_AGENT)])

    def start_with_idle_agents(command: list[str], kind: str, **how: Any) -> Any:
        if kind == _private("ray_constants").PROCESS_TYPE_RAYLET:
            flags = dict(word.partition("=")[::2] for word in command)
            for service in _AGENT_PORTS:  # -1 is Ray's own word for a service that is not in use
                port = getattr(raylet, f"{service}_PORT_NAME")
                raylet.persist_port(flags["--session_dir"], flags["--node_id"], port, -1)
            command = [*command, *(f"{agent}={idle}" for agent in _AGENT_FLAGS)]
        return start(command, kind, **how)

    with (
        replaced(services, "start_ray_process", start_with_idle_agents),
        # The real one imports a web server.
        replaced(_private("utils"), "get_dashboard_dependency_error", lambda: ImportError()),
    ):
        yield
