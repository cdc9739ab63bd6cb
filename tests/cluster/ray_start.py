"""`ray start` for a test's host: it never looks for the internet, and bears a busy machine."""

import os
import socket
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

AGENT_PORT = 7000
AGENT_PORTS = [
    f"--dashboard-agent-listen-port={AGENT_PORT}",
    "--dashboard-agent-grpc-port=7001",
    "--metrics-export-port=7002",
    "--runtime-env-agent-port=7003",
]


def main():
    # Read at import, and not passed on. A Ray confined to one host will not join another.
    with mock.patch.dict(os.environ, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="1"):
        from ray._private import services
        from ray._private.node import Node
        from ray.scripts import scripts

    from episweep.sweeps.cluster.internals import KNOWN_PROCESSES

    start_raylet = Node.start_raylet

    def start_unhurried(node, *arguments, **options):
        """A raylet dies if its agent takes 15 s to report this port, even a fixed one."""
        report = Path(node.get_session_dir_path(), f"dashboard_agent_listen_port_{node.node_id}")
        report.write_text(str(AGENT_PORT))
        start_raylet(node, *arguments, **options)

    # To learn its address Ray would connect a socket to a public name server, even when told it.
    own = socket.gethostbyname(socket.gethostname())
    with ExitStack() as patches:
        patch = mock.patch.object
        patches.enter_context(patch(services, "node_ip_address_from_perspective", lambda _: own))
        patches.enter_context(patch(Node, "start_raylet", start_unhurried))
        for starter in KNOWN_PROCESSES - {"start_gcs_server", "start_raylet"}:
            patches.enter_context(patch(Node, starter))
        scripts.main()


if __name__ == "__main__":
    main()
