"""Servers and policies that moto does not have, imitated in front of it at the level of HTTP."""

import json
import logging
import os
import subprocess
import sys
import threading
from importlib.util import find_spec

import pytest
from hypothesis import given, settings, strategies as st

import episweep
from episweep import EpisweepError, EpisweepWarning
from episweep.tracking import storage
from episweep.tracking.cubes.reading import count_replicas
from episweep.tracking.storage.permits import Permits, Sentinel
from tests.namespaces import need
from tests.sweeps.small import expected, fill, small

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("error::episweep.EpisweepWarning")]

DENIED = 403, "AccessDenied"
NODE = """
import json, sys
from episweep.tracking.storage.permits import Permit, Sentinel
cube, folder, *sentinel = json.loads(sys.argv[1])
sys.exit(0 if Permit(folder, Sentinel(*sentinel)).deliver(cube, {"I/c/0": b"x"}) else 3)
"""


class Server:
    """`rule` sees each request and may refuse it. `missing` is the answer for a missing object."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug import Request, Response
        from werkzeug.serving import make_server

        moto = DomainDispatcherApplication(create_backend_app)
        self.rule, self.missing, self.seen = lambda _: None, None, []

        def application(environment, respond):
            self.seen.append(request := Request(environment))
            if not (refusal := self.rule(request)):
                answer = Response.from_app(moto, environment, buffered=True)
                refusal = b"NoSuchKey" in answer.data and request.method == "GET" and self.missing
            if refusal:
                answer = Response(f"<Error><Code>{refusal[1]}</Code></Error>", refusal[0])
            return answer(environment, respond)

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.http = make_server("127.0.0.1", 0, application)
        self.url = f"http://127.0.0.1:{self.http.port}"
        threading.Thread(target=self.http.serve_forever, daemon=True).start()


@pytest.fixture
def server(monkeypatch, tmp_path):
    need(find_spec("moto") and find_spec("s3fs"), "needs moto and s3fs")
    server = Server()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {"ENDPOINT_URL": server.url, "ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "secret"}
    settings |= dict.fromkeys(["CONFIG_FILE", "SHARED_CREDENTIALS_FILE"], str(tmp_path / "none"))
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    yield server
    server.http.shutdown()


@pytest.fixture
def bucket(server):
    import boto3

    bucket = boto3.Session().resource("s3", "us-east-1").create_bucket(Bucket=os.urandom(6).hex())
    server.seen.clear()
    return bucket


@pytest.fixture
def path(bucket):
    return f"s3://{bucket.name}/results/small.zarr"


def run(path, definition=None, **how):
    with storage.locked(path):
        fill(definition or small(), path, **how)


def assert_holds(path, definition):
    assert episweep.open_cube(path).equals(expected(definition))


def test_the_right_to_list_one_folder_is_enough(server, path):
    def only_results(request):
        is_outside = not request.args.get("prefix", "").startswith("results/")
        return "list-type" in request.args and is_outside and DENIED

    server.rule, server.missing = only_results, DENIED
    run(path, at_most=0)
    assert count_replicas(path)["pending"] == 10
    run(path, small(replicas=6))
    assert_holds(path, small(replicas=6))


def test_without_the_right_to_list_a_whole_cube_is_read_and_all_else_names_it(server, path):
    run(path)
    whole = episweep.open_cube(path).load()
    with storage.locked(unfinished := path.replace("small", "other")):
        fill(small(), unfinished)
        storage.delete(f"{unfinished}/status/c/0/0")
    server.rule, server.missing = lambda request: "list-type" in request.args and DENIED, DENIED
    assert episweep.open_cube(path).equals(whole) and count_replicas(path)["done"] == 10
    for refused in (lambda: count_replicas(unfinished), lambda: run(path), lambda: run(f"{path}2")):
        with pytest.raises(EpisweepError, match="s3:ListBucket"):
            refused()


def test_a_forbidden_chunk_is_not_taken_for_a_missing_one(server, path):
    run(path)
    server.rule = lambda request: "/status/c/" in request.path and DENIED
    with pytest.raises(EpisweepError, match=r"status/c/.*AccessDenied"):
        count_replicas(path)


def test_a_server_that_refuses_crc32_gets_md5(server, path, monkeypatch):
    def picky(request):
        if any("checksum" in f"{name} {value}".lower() for name, value in request.headers):
            return 400, "InvalidArgument"
        return request.content_length and "Content-MD5" not in request.headers and DENIED

    server.rule = picky
    run(path)
    assert_holds(path, small())
    with storage.locked(path), Permits(path) as permits:
        for _ in range(2):
            assert (permit := permits.for_node("a")).deliver(path, {"mine": b"x"})
            assert storage.backend_of(path).files_in(permit.folder) == ["permit"]
    assert sum("delete" in request.args for request in server.seen) == 1
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    with pytest.raises(EpisweepError, match="InvalidArgument"):
        run(path)


@pytest.mark.parametrize("code", ["OperationAborted", "ConditionalRequestConflict"])
def test_every_kind_of_request_may_meet_a_busy_key(server, path, code):
    def busy_once(request):
        is_copy, is_conditional = (h in request.headers for h in ("x-amz-copy-source", "If-Match"))
        kind = request.method, is_copy, is_conditional, "list-type" in request.args
        if kind not in kinds:
            kinds.add(kind)
            return 409, code
        return None

    server.rule, kinds = busy_once, set()
    run(path)
    run(path, larger := small({"T": [0.1, 0.3, 0.5]}))
    assert_holds(path, larger)
    assert len(kinds) == 6


@pytest.mark.parametrize("has_md5", [True, False], ids=["MD5 as ETag", "one ETag for all"])
def test_files_that_are_alike_are_read_as_any_others(server, path, monkeypatch, has_md5):
    from episweep.tracking.storage import requests, s3

    async def listing_one_etag(method, url, **arguments):
        answer = await send(method, url, **arguments)
        for entry in answer.get("Contents", []):
            entry["ETag"] = '"0-1"'
        return answer

    files = {f"c/{k // 8}/{k % 8}": b"%d" % (k % 3) for k in range(24) if k % 5}
    with storage.locked(path):
        storage.write_files(path, files)
    send = requests.send
    monkeypatch.setattr(requests, "send", send if has_md5 else listing_one_etag)
    monkeypatch.setattr(s3, "_WORTH_A_LISTING", 2)
    monkeypatch.setattr(s3, "_PAGE", 7)

    @settings(max_examples=15)
    @given(st.lists(st.integers(0, 30), unique=True), st.booleans())
    def check(numbers, may_list):
        server.rule = lambda request: not may_list and "list-type" in request.args and DENIED
        names = [f"c/{k // 8}/{k % 8}" for k in numbers]
        found = storage.read_files(path, names, are_alike=True)
        assert found == {name: files[name] for name in names if name in files}

    check()


def with_scratch(path):
    with storage.locked(path), Permits(path) as permits:
        for content in (b"old", b"new"):
            storage.write_files(path, {"I/zarr.json": content})
            storage.write_files(storage.draft_of(path), {"I/zarr.json": content})
            storage.write_bytes(path.replace(".zarr", ".fit.nc.checkpoint"), content)
        assert permits.for_node("a").deliver(path, {"I/c/0": b"chunk"})
        storage.backend_of(path).stage({f"{permits.for_node('a').folder}/abandoned": b"chunk"})
        storage.remove(storage.draft_of(path))
        storage.delete(path.replace(".zarr", ".fit.nc.checkpoint"))


def test_a_versioned_bucket_keeps_the_versions_of_results_and_of_nothing_else(bucket, path):
    bucket.Versioning().enable()
    for _ in range(2):
        bucket.put_object(Key="results/small.zarr.lock.mine", Body=b"")
    with_scratch(path)
    kept = sorted(each.key.removeprefix("results/small") for each in bucket.object_versions.all())
    ours = [".zarr.lock"] * 2 + [".zarr/I/c/0"] + [".zarr/I/zarr.json"] * 2
    assert kept == sorted([*ours, *[".zarr.lock.mine"] * 2])


@pytest.mark.parametrize("refused", ["versionId", "versions"])
def test_versions_that_must_stay_are_named_and_stay_hidden(server, bucket, path, refused):
    bucket.Versioning().enable()
    server.rule = lambda request: refused in request.args and DENIED
    with pytest.warns(EpisweepWarning, match="lifecycle rule"):
        with_scratch(path)
    shown = {each.key.removeprefix("results/small") for each in bucket.objects.all()}
    assert shown == {".zarr.lock", ".zarr/I/c/0", ".zarr/I/zarr.json"}


@pytest.mark.parametrize(
    ("changes", "delivers"),
    [
        ({"AWS_ENDPOINT_URL": None, "AWS_REGION": None}, True),
        ({"AWS_DEFAULT_REGION": "us-west-2"}, True),
        ({"AWS_ENDPOINT_URL": None, "AWS_ENDPOINT_URL_S3": "{ours}/"}, True),
        ({"AWS_ENDPOINT_URL": "{other}"}, False),
        ({"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}, False),
    ],
)
def test_a_node_asks_the_drivers_server_in_its_region_or_none(
    server, path, monkeypatch, changes, delivers
):
    monkeypatch.setenv("AWS_REGION", "garage")
    server.rule = lambda request: "/garage/s3/" not in request.headers["Authorization"] and DENIED
    other = Server()
    node = {
        name: value.format(ours=server.url, other=other.url)
        for name, value in ({k: v for k, v in os.environ.items() if "{" not in v} | changes).items()
        if value is not None
    }
    # A request for any host but this machine's would end at the other server.
    node |= {"https_proxy": other.url, "HTTPS_PROXY": other.url}
    with storage.locked(path), Permits(path) as permits:
        permit = permits.for_node("a")
        orders = json.dumps([path, permit.folder, *vars(permit.sentinel).values()])
        ended = subprocess.run([sys.executable, "-c", NODE, orders], env=node)
    other.http.shutdown()
    assert "secret" not in orders and not other.seen
    assert ended.returncode == (0 if delivers else 3)
    assert storage.read_bytes(f"{path}/I/c/0") == (b"x" if delivers else None)


def test_a_program_that_names_another_server_asks_that_one(server, path, monkeypatch):
    storage.read_bytes(path)
    other = Server()
    monkeypatch.setenv("AWS_ENDPOINT_URL", other.url.replace("://", "://me:secret@"))
    assert "secret" not in storage.backend_of(path).settings()
    monkeypatch.setenv("AWS_ENDPOINT_URL", other.url)
    Sentinel.at(path)
    other.http.shutdown()
    assert len(server.seen) == len(other.seen) == 1
