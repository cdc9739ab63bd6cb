"""`ray start` for a node that serves one batch job, with the same arguments.

The raylet dies unless its agents are up within 15 s, which nothing can lengthen, and which their
imports can exceed on a shared file system. A sweep needs no agents.
"""

import socket
import sys
from contextlib import ExitStack
from importlib.metadata import entry_points
from importlib.util import find_spec

import ray

from episweep.common.overrides import environment, is_tested
from episweep.sweeps.cluster import internals


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


if __name__ == "__main__":
    sys.argv[:1] = ["ray", "start"]
    if "--head" in sys.argv and find_spec("grpc"):  # or a second job on the node finds 10001 taken
        sys.argv.append(f"--ray-client-server-port={_free_port()}")
    with ExitStack() as changes:
        if is_tested(ray):
            changes.enter_context(environment({"RAY_enable_metrics_collection": "0"}))
            changes.enter_context(internals.idle_agents())
        [command] = entry_points(group="console_scripts", name="ray")
        command.load()()
