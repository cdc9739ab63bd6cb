"""Cubes on a real S3 server, and studies in a real PostgreSQL."""

import itertools
import json
import re
import signal
import subprocess
import sys
import threading
import time
from importlib.util import find_spec
from pathlib import Path

import pytest

import episweep
from episweep import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes.reading import count_replicas
from episweep.tracking.fits.study import open_study
from tests.cluster.services import Postgres
from tests.sweeps.fits.test_execution import STEADY
from tests.sweeps.fits.test_running import EXAMPLE
from tests.sweeps.small import assert_holds, fill, small
from tests.tracking.storage.test_permits import (  # noqa: F401 (they run on S3 too)
    test_a_late_writer_changes_nothing,
    test_a_late_writer_marks_nothing,
    test_a_machine_with_other_settings_sends_no_request,
    test_a_permit_lets_another_write_and_leaves_nothing,
)

pytestmark = pytest.mark.cluster

if find_spec("s3fs"):  # without it, the fixture `s3` skips, or fails in CI
    from episweep.tracking.storage import requests, s3 as s3_backend

HOLDER = """
import sys
from episweep.tracking import storage
with storage.locked(sys.argv[1]):
    print(flush=True)
    input()
"""


@pytest.fixture
def path(s3, request):
    return f"{s3.uri}/{re.sub('[^a-z]', '-', request.node.name)}/small.zarr"


def ask(method, url, **arguments):
    return requests.wait(requests.request(method, url, **arguments))


def test_a_cube_resumes_grows_and_is_repaired(path, cli):
    with storage.locked(path):
        assert [fill(small(), path, at_most=2), fill(small(replicas=6), path)] == [2, 10]
        ask("delete_object", f"{path}/peak/c/0/0")
        assert count_replicas(path)["damaged"] == 10  # the sixth replicas have their own chunk
        assert fill(small(replicas=6), path) == 10
    assert_holds(path, small(replicas=6))
    (found,) = cli("status", "--out", path.removesuffix("small.zarr"), "--json").json["cubes"]
    assert (found["cube"], found["done"]) == (path, 12)
    assert cli("export", path).out == "small.csv\n"


def test_a_swap_may_be_cut_short_at_any_request(path, monkeypatch):
    def put(place, mark):
        storage.write_bytes(f"{place}/{mark}", b"x")
        seal = {"attributes": {"format_version": 1, "mark": mark}}
        storage.write_bytes(f"{place}/zarr.json", json.dumps(seal).encode())

    async def dying(method, url, **arguments):
        if method.startswith(("copy", "delete")) and next(sent) >= last:
            raise ValueError("cut short")
        return await send(method, url, **arguments)

    send = requests.send
    with storage.locked(path):
        for last in itertools.count():
            put(path, "old")
            put(storage.draft_of(path), "new")
            sent = itertools.count()
            with monkeypatch.context() as patch:
                patch.setattr(requests, "send", dying)
                try:
                    storage.settle_draft(path)
                    break
                except EpisweepError:
                    place = storage.current_place(path)
            assert storage.stored_attributes(place)["mark"] == "new", last
            assert storage.read_bytes(f"{place}/new") == b"x"
            storage.settle_draft(path)
            assert [storage.read_bytes(f"{path}/{name}") for name in ("old", "new")] == [None, b"x"]
            assert s3_backend.S3().is_vacant(storage.draft_of(path))
            storage.delete(f"{path}/new")
    assert last >= 6


def test_an_outage_is_waited_out_and_never_taken_for_absence(path, s3, monkeypatch):
    with storage.locked(path):
        fill(small(), path)
    opened = episweep.open_cube(path)
    with s3.down(), monkeypatch.context() as patch:
        patch.setattr(requests, "RETRY_FOR", 0.2)
        for read in (
            opened.load,
            lambda: count_replicas(path),
            lambda: episweep.open_fit(f"{path}.nc"),
        ):
            with pytest.raises(EpisweepError, match=r"Cannot reach .* the same command again"):
                read()
    s3.stop()
    threading.Timer(1, s3.start).start()
    assert count_replicas(path)["done"] == 10
    with pytest.raises(EpisweepError, match="NoSuchBucket"):
        storage.stored_attributes("s3://absent/small.zarr")


def test_a_live_holder_blocks_and_one_killed_here_does_not(path, monkeypatch, caplog):
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        with pytest.raises(EpisweepError, match="Another command"), storage.locked(path):
            pass
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr(s3_backend.socket, "gethostname", lambda: "elsewhere")
            with pytest.raises(EpisweepError, match="Another command"), storage.locked(path):
                pass
        holder.send_signal(signal.SIGKILL)
    with caplog.at_level("INFO", "episweep"):
        caplog.clear()
        with storage.locked(path):
            assert "Waiting" not in caplog.text


def test_a_silent_holder_is_outwaited_and_an_ousted_one_stops(path, monkeypatch):
    monkeypatch.setattr(s3_backend, "TERM", 2)
    ask("put_object", f"{path}.lock", Body=b'{"holder": "dead"}')
    with storage.locked(path):
        ask("put_object", f"{path}.lock", Body=b'{"holder": "rival"}')
        time.sleep(s3_backend.TERM / 2)
        with pytest.raises(EpisweepError, match="has taken over"):
            storage.write_bytes(f"{path}/late", b"x")
    assert s3_backend.S3().is_vacant(path)
    assert b"rival" in storage.read_bytes(f"{path}.lock")


@pytest.mark.parametrize("fault", ["ignores", "refuses"])
def test_a_server_without_conditional_writes_is_refused(path, monkeypatch, fault):
    async def unfit(method, url, **arguments):
        if fault == "ignores":
            arguments = {k: v for k, v in arguments.items() if not k.startswith("If")}
        elif "IfMatch" in arguments:
            arguments["IfMatch"] = '"never"'
        return await send(method, url, **arguments)

    send = requests.send
    monkeypatch.setattr(requests, "send", unfit)
    with pytest.raises(EpisweepError, match=f"{fault} conditional writes"), storage.locked(path):
        pass
    with pytest.raises(EpisweepError, match="does not hold its lock"):
        storage.write_bytes(f"{path}/late", b"x")


def test_a_study_in_postgresql_has_one_writer_and_shows_no_password():
    from optuna.trial import create_trial

    with Postgres() as server:
        with open_study(server.uri, "", "a") as study, open_study(server.uri, "", "b"):
            study.add_trial(create_trial(value=1.5))
            with pytest.raises(EpisweepError, match="Another"), open_study(server.uri, "", "a"):
                pass
        with pytest.raises(EpisweepError) as lost, open_study(server.uri, "", "a") as study:
            assert [trial.value for trial in study.trials] == [1.5]
            server.stop()
            server.start()  # which has dropped the lock
            study.add_trial(create_trial(value=2.5))
        assert "***" in str(lost.value) and server.password not in str(lost.value)
        assert server.ask("postgres", "SELECT count(*) FROM trials") == "1"


def test_a_fit_on_every_service_leaves_no_password(s3, cli, shared_ray):
    with Postgres() as server:
        runs = ["--tracking-uri", server.database("runs")]
        fit = ["fit", EXAMPLE, "--set=trials=8", "--workers=1", "--out", f"{s3.uri}/fits"]
        fitted = cli(*fit, "--study-uri", server.uri, "--no-tracking")
        assert fitted.code == 0, fitted.err
        synced = cli("sync", f"{s3.uri}/fits/school.fit.nc", *runs)
        assert synced.code == 0, synced.err
        assert server.ask("postgres", "SELECT count(*) FROM trials") == "8"
        assert server.ask("runs", "SELECT count(*) FROM runs WHERE status = 'FINISHED'") == "9"
        logged = server.ask("runs", "SELECT value FROM tags UNION SELECT value FROM params")
    attrs = episweep.open_fit(f"{s3.uri}/fits/school.fit.nc").attrs
    told = f"{fitted} {synced} {logged} {attrs}"
    assert server.password not in told and s3.password not in told


def test_a_fit_and_its_backtest_keep_their_checkpoints_and_results_there(
    s3, cli, shared_ray, monkeypatch
):
    monkeypatch.setattr("episweep.tracking.fits.checkpoint._SHORTEST_PAUSE", 0)
    Path("steady.toml").write_text(STEADY)
    options = "--out", f"{s3.uri}/ahead", "--workers=1", "--json"
    fit = cli("fit", "steady.toml", "--no-tracking", *options).json["file"]
    first, again = (cli("forecast", fit, "--backtest", "--refits=1", *options) for _ in range(2))
    assert first.json == again.json and "Refit" in first.err and "Refit" not in again.err
    assert first.json["mlflow"] and first.json["file"].startswith(f"{s3.uri}/ahead/steady-")
    assert not any("checkpoint" in name for name in s3_backend.S3().names_in(f"{s3.uri}/ahead"))


@pytest.mark.parametrize("refused", ['"', ""], ids=["in quotes", "any"])
def test_a_server_that_refuses_versions(path, monkeypatch, refused):
    """Moto, behind an imitation of Ceph and DigitalOcean Spaces, or of a server that is worse."""
    send = requests.send

    async def picky(method, url, **arguments):
        if "IfMatch" in arguments and arguments["IfMatch"].startswith(refused):
            answer = {"Error": {"Code": "PreconditionFailed"}}
            raise requests.boto.ClientError(
                answer | {"ResponseMetadata": {"HTTPStatusCode": 412}}, ""
            )
        return await send(method, url, **arguments)

    monkeypatch.setattr(requests, "send", picky)
    for replicas in (5, 6):
        if refused:
            with storage.locked(path):
                fill(small(replicas=replicas), path)
        else:
            with pytest.raises(EpisweepError, match="refuses conditional"), storage.locked(path):
                pass
    assert json.loads(storage.read_bytes(f"{path}.lock") or "{}").get("holder") is None
