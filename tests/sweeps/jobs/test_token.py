"""The token reaches the job server from each of its places, whichever Ray is installed."""

import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.util import find_spec

import pytest

from tests.namespaces import need


@pytest.mark.cluster
@pytest.mark.parametrize("place", ["RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH", "HOME"])
def test_the_token_is_sent_without_a_mode(tmp_path, place):
    need(find_spec("aiohttp_cors"), "needs the cluster extra")
    token, sent = os.urandom(32).hex(), set()

    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            sent.add(self.headers["Authorization"])
            self.send_error(401)

    (file := tmp_path / "home/.ray/auth_token").parent.mkdir(parents=True)
    file.write_text(token)
    places = {"RAY_AUTH_TOKEN": token, "RAY_AUTH_TOKEN_PATH": file, "HOME": tmp_path / "home"}
    kept = {name: value for name, value in os.environ.items() if "RAY_AUTH" not in name}
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"--address=http://127.0.0.1:{server.server_port}"
        ended = subprocess.run(
            [sys.executable, "-m", "episweep", "jobs", address],
            env=kept | {"HOME": tmp_path} | {place: places[place]},
            capture_output=True,
            text=True,
        )
        server.shutdown()
    assert f"Bearer {token}" in sent
    assert ended.returncode == 2 and "did not accept the token" in ended.stderr
