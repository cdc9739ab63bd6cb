"""Starts or stops a Ray head, worker nodes and an MLflow server on this machine's loopback."""

import argparse
import json
import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

HOST = "127.0.0.1"
SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # every listener on loopback
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "none",  # or Ray reports that reports are off
    "RAY_raylet_start_wait_time_s": "120",  # for a busy machine
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
READY = "Ray is ready."


def start(home: Path, nodes: int, cpus: int, ports: list[int]) -> None:
    if running(home):
        sys.exit(f"The cluster in {home} is running. Stop it first, or give another --folder.")
    for port in ports:
        if listens(port):
            sys.exit(f"Port {port} is taken. Give other --ports.")
    stop(home)
    ray, jobs, mlflow = ports
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")  # or Ray probes cloud metadata
    (home / ".gitignore").write_text("*\n")
    (home / "token").touch(mode=0o600)
    (home / "token").write_text(secrets.token_hex(32))
    client = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(home / "token"),
        "RAY_ADDRESS": f"{HOST}:{ray}",
        "RAY_API_SERVER_ADDRESS": f"http://{HOST}:{jobs}",
        "MLFLOW_TRACKING_URI": f"http://{HOST}:{mlflow}",
    }
    exports = "".join(f"export {name}={shlex.quote(value)}\n" for name, value in client.items())
    (home / "env").write_text(f"unset RAY_AUTH_TOKEN\n{exports}")
    tools = Path(sys.executable).parent
    env = {"XDG_CACHE_HOME": str(Path.home() / ".cache")} | dict(os.environ) | SETTINGS | client
    env |= {"HOME": str(home), "PATH": f"{tools}:{os.environ['PATH']}", "PYTHONUNBUFFERED": "1"}
    env |= dict.fromkeys(["no_proxy", "NO_PROXY"], f"{HOST},localhost,{env.get('no_proxy', '')}")
    for name in ("RAY_AUTH_TOKEN", "RAY_ADDRESS"):
        env.pop(name, None)
    # Ray's sockets need a short path.
    env["RAY_TMPDIR"] = tempfile.mkdtemp(prefix="episweep-", dir="/tmp")
    state = {"temp": env["RAY_TMPDIR"], "processes": []}
    children = {}

    def launch(name: str, *command: str) -> None:
        with (home / f"{name}.log").open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            child = psutil.Popen(command, env=env, cwd=home, start_new_session=True, **streams)
        children[name] = child
        state["processes"].append([child.pid, child.create_time()])
        (home / "state.json").write_text(json.dumps(state))

    def wait_for(name: str, port: int | None = None) -> None:
        log, deadline = home / f"{name}.log", time.monotonic() + 300
        while not (listens(port) if port else READY in log.read_text()):
            if children[name].poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{name} did not start. {log} ends:\n{log.read_text()[-2000:]}")
            time.sleep(0.2)

    try:
        store = "--backend-store-uri=sqlite:///mlflow.db"
        server = ["mlflow", "server", "--app-name=episweep", "--workers=1"]
        launch("mlflow", *server, f"--host={HOST}", f"--port={mlflow}", store)
        serve = f"from local_cluster import serve; serve{nodes, cpus, ray, jobs}"
        here = str(Path(__file__).resolve().parent)
        launch("ray", sys.executable, "-BPc", f"import sys; sys.path.append({here!r}); {serve}")
        wait_for("ray")
        wait_for("mlflow", mlflow)
    except BaseException:
        stop(home)
        raise
    print(f"A head and {nodes} × {cpus} CPUs are running, with MLflow at http://{HOST}:{mlflow}.")
    print(f"  source {shlex.quote(str(home / 'env'))}")
    print("  episweep run ising-contact      # or: episweep submit ising-contact")
    print(f"  {shlex.join([sys.executable, sys.argv[0], 'stop', '--folder', str(home)])}")


def serve(nodes: int, cpus: int, port: int, jobs: int) -> None:
    """Runs in the background. `ray start` has no worker nodes that keep to loopback."""
    from ray.cluster_utils import Cluster

    each = {"node_ip_address": HOST, "dashboard_agent_listen_port": 0, "wait": False}
    dashboard = {"include_dashboard": True, "dashboard_host": HOST, "dashboard_port": jobs}
    cluster = Cluster()
    cluster.add_node(num_cpus=0, gcs_server_port=port, **dashboard, **each)
    for _ in range(nodes):
        cluster.add_node(num_cpus=cpus, **each)
    cluster.wait_for_nodes(timeout=120)
    print(READY)
    signal.pause()


def stop(home: Path) -> None:
    """Ends Ray first and MLflow last. Results, runs and logs stay."""
    families = [[process, *process.children(recursive=True)] for process in running(home)]
    for family in reversed(families):
        for end in (psutil.Process.terminate, psutil.Process.kill):
            for process in filter(is_alive, family):
                with suppress(psutil.NoSuchProcess):
                    end(process)
            deadline = time.monotonic() + 10
            while any(map(is_alive, family)) and time.monotonic() < deadline:
                time.sleep(0.1)
    if (state := home / "state.json").exists():
        temp = Path(json.loads(state.read_text())["temp"])
        with suppress(OSError):
            shutil.copytree(temp / "ray/session_latest/logs", home / "ray-logs", dirs_exist_ok=True)
        shutil.rmtree(temp, ignore_errors=True)
        state.unlink()


def running(home: Path) -> list[psutil.Process]:
    """An id that has since passed to another process has another start time."""
    found, state = [], home / "state.json"
    for pid, started in json.loads(state.read_text())["processes"] if state.exists() else ():
        with suppress(psutil.NoSuchProcess):
            if abs((process := psutil.Process(pid)).create_time() - started) < 2:
                found.append(process)
    return list(filter(is_alive, found))


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("--folder", type=Path, default="local-cluster", help="the nodes' home")
    parser.add_argument("--nodes", type=int, default=2, help="worker nodes")
    parser.add_argument("--cpus", type=int, default=1, help="CPUs a worker node")
    parser.add_argument(
        "--ports", type=int, nargs=3, default=[6379, 8265, 5000], metavar=("RAY", "JOBS", "MLFLOW")
    )
    given = parser.parse_args()
    folder = given.folder.resolve()
    if given.nodes < 0 or given.cpus < 1 or not all(0 < port < 65536 for port in given.ports):
        parser.error("--nodes must be at least 0, --cpus at least 1, and --ports 1 to 65535")
    if given.action == "start":
        start(folder, given.nodes, given.cpus, given.ports)
    else:
        print("Stopping." if running(folder) else f"No cluster is running in {folder}.")
        stop(folder)
