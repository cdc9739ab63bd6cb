"""Trackers as they are found: busy, partly unwritable, or with rules of their own."""

import json
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path, PureWindowsPath

import pytest

from episweep.errors import EpisweepError, EpisweepWarning
from episweep.sweeps.running.options import Options
from episweep.tracking.mlflow.store import client as clients
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.store.sqlite import transaction
from episweep.tracking.mlflow.sync.reconcile import sync
from episweep.tracking.mlflow.ui import serving
from episweep.tracking.storage.sqlite import file_uri
from tests.tracking.mlflow.test_live import free_port
from tests.tracking.mlflow.test_sync import (
    live_runs,
    logged_table,
    make_cube,
    mlflow_client,
    save,
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The port of the server that `episweep ui` starts."""
    address, port = Address.resolve(None, tmp_path_factory.mktemp("served")), free_port()
    with serving(address, port):
        yield port


def ask(port, method, path, body=None, headers=None):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, path, body, headers or {"Content-Type": "application/json"})
    answer = connection.getresponse()
    return answer.status, answer.read()


@pytest.mark.system
def test_the_ui_refuses_every_route_of_the_assistant_the_gateway_and_their_like(server):
    from mlflow.server import app as flask
    from mlflow.server.fastapi_app import app

    routes = [*app.openapi()["paths"], *(rule.rule for rule in flask.url_map.iter_rules())]
    for word in ("assistant", "gateway", "webhooks", "scorer", "jobs", "mcp-servers"):
        paths = {path for path in routes if word in path}
        assert paths, f"MLflow no longer has {word}: look at its new routes"
        for path in paths:
            assert {ask(server, method, path)[0] for method in ("GET", "POST")} == {403}, path
    for disguise in ("/ajax-api/3.0/mlflow/%61ssistant/config", "/build/../gateway/mlflow/v1"):
        assert ask(server, "GET", disguise)[0] == 403
    search = json.dumps({"max_results": 5})
    assert ask(server, "POST", "/ajax-api/2.0/mlflow/experiments/search", search)[0] == 200
    assert ask(server, "GET", "/")[0] == 200


@pytest.mark.system
def test_a_busy_server_is_asked_again_and_no_run_is_doubled(server, tmp_path, monkeypatch):
    """A real server, behind an imitation of a rate limiter that turns every third request away."""
    monkeypatch.setattr(clients, "_PAUSES", [0.01] * 9)
    seen = []

    class Limiter(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.append(self.path)
            status, answer = (
                (429, b"Slow down")
                if len(seen) % 3 == 1
                else ask(server, self.command, self.path, body)
            )
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = do_PUT = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Limiter) as limiter:
        threading.Thread(target=limiter.serve_forever, daemon=True).start()
        synced = sync(save(make_cube(), tmp_path), f"http://127.0.0.1:{limiter.server_port}")
        limiter.shutdown()
    parent, nested = live_runs(direct := f"http://127.0.0.1:{server}")
    assert (synced.status, len(nested)) == ("FINISHED", 2) and len(seen) > 20
    assert len(logged_table(direct, parent, tmp_path)) == 2


def test_runs_are_logged_although_artifacts_cannot_be(tmp_path):
    (tmp_path / "file").touch()
    mlflow_client(tmp_path).create_experiment("demo", (tmp_path / "file/below").as_uri())
    with pytest.warns(EpisweepWarning, match="artifacts cannot be written") as notes:
        assert sync(save(make_cube(), tmp_path)).status == "FINISHED"
    assert (
        len(live_runs(tmp_path)[1]) == 2 and sum("artifacts" in str(n.message) for n in notes) == 1
    )


def test_a_database_keeps_its_artifacts_in_the_results_folder(cli, tmp_path):
    mlflow_client(tmp_path / "team")
    uri = f"sqlite:///{tmp_path}/team/mlflow.db?timeout=5"  # which takes the way of a server's
    sync(save(make_cube(), tmp_path / "results"), uri)
    assert list(Path("results/artifacts").rglob("exponents.csv")) and not Path("mlruns").exists()


def test_the_user_names_the_experiment(cli, tmp_path, monkeypatch):
    assert cli("sync", save(make_cube(), tmp_path), "--experiment=/Users/me/flu").code == 0
    parent, nested = live_runs(tmp_path, "/Users/me/flu")
    assert (parent.info.run_name, len(nested)) == ("demo", 2)
    # Databricks itself cannot be reached here.
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME", raising=False)
    with pytest.raises(EpisweepError, match="/Users/YOU/NAME, with experiment="):
        Options(tracking_uri="databricks")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "/Shared/flu")
    assert Address("databricks://work").experiment_for("demo", None) == "/Shared/flu"


def test_a_network_share_by_imitation(tmp_path):
    """Windows is not here, but SQLite reads a path that begins with two slashes the same way."""
    assert file_uri(PureWindowsPath(r"\\server\share\a b.db")) == "file:////server/share/a%20b.db"
    assert file_uri(PureWindowsPath(r"C:\r\m.db")) == "file:///C%3A/r/m.db"
    (tmp_path / "m.db").touch()
    with transaction(Path(f"/{tmp_path}/m.db")) as store:
        store.execute("CREATE TABLE t (x)")
    assert (tmp_path / "m.db").stat().st_size
