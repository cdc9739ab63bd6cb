"""Real S3, PostgreSQL and MLflow servers. Each runs for the length of a `with` block.

They listen on `host`, and are started behind `prefix`, a command that enters a namespace and then
becomes its argument. A client needs a service's `uri` and `environment`.
"""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tests.namespaces import need

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def wait_for(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.25)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Service:
    """`stop` and `start` keep the data, and between them connections are refused."""

    def __init__(self, host="127.0.0.1", prefix=()):
        self.host, self.port, self.prefix = host, free_port(), list(prefix)
        self.environment = dict(QUIET)
        self._process = None

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="service-"))
        try:
            self._prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        Service.stop(self)
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [*self.prefix, *map(str, self._command())],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=os.environ | self._own_environment(),
                start_new_session=True,
            )
        self._await_answer()

    def stop(self):
        if self._process:
            self._end()
            self._process.communicate()
            self._process = None

    @contextmanager
    def paused(self):
        """Connections are accepted, and never answered."""
        self._signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._signal(signal.SIGCONT)

    @contextmanager
    def down(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def _prepare(self):
        pass

    def _own_environment(self):
        return self.environment

    def _end(self):
        self._signal(signal.SIGKILL)

    def _signal(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, number)

    def _succeeds(self, *command):
        return not subprocess.run(
            [*self.prefix, *map(str, command)], capture_output=True
        ).returncode

    def _answers(self):
        return self._succeeds("bash", "-c", 'exec 3<>"/dev/tcp/$0/$1"', self.host, self.port)

    def _await_answer(self):
        with suppress(AssertionError):
            wait_for(lambda: self._process.poll() is not None or self._answers(), "an answer")
        assert self._answers(), self.log


# moto keeps its objects in memory, so the process stays and each line toggles its listener.
_MOTO = """
import json, re, sys
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import ThreadedMotoServer
from werkzeug.serving import WSGIRequestHandler

def note(request, *_):
    key = re.search(r"Credential=(.*?)/|$", request.headers.get("Authorization", ""))[1]
    kind = "COPY" if "x-amz-copy-source" in request.headers else request.command
    kind = "LIST" if "list-type" in request.path else kind
    kind = "DELETE" if "?delete" in request.path else kind
    seen.write(f"{json.dumps([key, kind, request.path])}\\n".encode())

host, port, bucket = sys.argv[1:]
seen, WSGIRequestHandler.log_request = open("requests", "ab", buffering=0), note
s3_backends[DEFAULT_ACCOUNT_ID]["aws"].create_bucket(bucket, "us-east-1")
while True:
    server = ThreadedMotoServer(host, int(port), verbose=False)
    server.start()
    if not sys.stdin.readline():
        break
    server.stop()
    if not sys.stdin.readline():
        break
"""


class Request(NamedTuple):
    key: str
    """The id of the access key that signed it."""
    kind: str
    """PUT, COPY, LIST, GET, HEAD or DELETE."""
    path: str


class S3(Service):
    def __init__(self, host="127.0.0.1", prefix=(), bucket="sweeps"):
        need(find_spec("moto") and find_spec("s3fs"), "needs moto and s3fs")
        super().__init__(host, prefix)
        self.bucket, self.uri, self.password = bucket, f"s3://{bucket}", secrets.token_hex(12)
        self.environment |= {
            "AWS_ENDPOINT_URL": f"http://{host}:{self.port}",
            "AWS_ACCESS_KEY_ID": "tests",
            "AWS_SECRET_ACCESS_KEY": self.password,
            "AWS_DEFAULT_REGION": "us-east-1",
        }

    def start(self):
        if not self._process:
            return super().start()
        self._toggle()
        return self._await_answer()

    def stop(self):
        self._toggle()
        wait_for(lambda: not self._answers(), "S3 to stop")

    @contextmanager
    def requests(self):
        """A list that afterwards holds those that were answered meanwhile."""
        with (self.folder / "requests").open() as seen:
            seen.seek(0, os.SEEK_END)
            yield (found := [])
            found += [Request(*json.loads(line)) for line in seen]

    def _toggle(self):
        os.write(self._process.stdin.fileno(), b"\n")

    def _command(self):
        return [sys.executable, "-c", _MOTO, self.host, self.port, self.bucket]


class Postgres(Service):
    def __init__(self, host="127.0.0.1", prefix=()):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
        need(found and find_spec("psycopg"), "needs PostgreSQL and psycopg")
        super().__init__(host, prefix)
        self._bin, self.password = found[-1].parent, secrets.token_hex(12)
        # PostgreSQL refuses to run as root.
        nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        self._user = [] if os.geteuid() else nobody
        self.uri = self._uri_of("postgres")

    def database(self, name):
        """The URI of a new, empty database. MLflow and Optuna cannot share one."""
        self.ask("postgres", f'CREATE DATABASE "{name}"')
        return self._uri_of(name)

    def ask(self, database, query):
        place = ["-h", self.host, "-p", str(self.port), "-U", "tests", "-d", database]
        command = [*self.prefix, self._bin / "psql", *place, "-XAtc", query]
        environment = os.environ | {"PGPASSWORD": self.password}
        return subprocess.check_output(command, env=environment, text=True).strip()

    def _uri_of(self, database):
        return f"postgresql://tests:{self.password}@{self.host}:{self.port}/{database}"

    def _prepare(self):
        (self.folder / "password").write_text(self.password)
        if self._user:
            for path in (self.folder, self.folder / "password"):
                os.chown(path, 65534, 65534)
        create = [self._bin / "initdb", "-U", "tests", "--pwfile=password", "--no-sync", "data"]
        create += ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]
        subprocess.run([*self._user, *create], cwd=self.folder, check=True, capture_output=True)
        (self.folder / "data/pg_hba.conf").write_text("host all all samenet scram-sha-256\n")

    def _command(self):
        place = ["-D", "data", "-h", self.host, "-p", self.port, "-k", ""]
        return [*self._user, self._bin / "postgres", *place, "-c", "fsync=off"]

    def _answers(self):
        return self._succeeds(self._bin / "pg_isready", "-h", self.host, "-p", self.port)

    def _end(self):
        self._signal(signal.SIGQUIT)  # at once, but it ends its children and frees shared memory

    def _signal(self, number):
        import psutil

        with suppress(psutil.NoSuchProcess):  # each child leads a process group of its own
            server = psutil.Process(self._process.pid)
            for process in [server, *server.children()]:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)


class Mlflow(Service):
    """Runs in PostgreSQL, and artifacts in the bucket, which clients reach through the server."""

    def __init__(self, postgres, s3, host="127.0.0.1", prefix=()):
        need(find_spec("boto3"), "needs boto3")
        super().__init__(host, prefix)
        self._postgres, self._s3 = postgres, s3
        self.uri = f"http://{host}:{self.port}"

    def _prepare(self):
        self._store = self._postgres.database("mlflow").replace("://", "+psycopg://", 1)

    def _own_environment(self):
        return self._s3.environment | {
            "MLFLOW_BACKEND_STORE_URI": self._store,
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }

    def _command(self):
        place = ["--host", self.host, "--port", self.port]
        place += ["--allowed-hosts", f"{self.host}:{self.port}"]
        artifacts = ["--artifacts-destination", f"{self._s3.uri}/artifacts"]
        return [
            sys.executable,
            "-m",
            "mlflow",
            "server",
            "--app-name=episweep",
            "--workers",
            1,
            *place,
            *artifacts,
        ]

    def _answers(self):
        ask = r'exec 3<>"/dev/tcp/$0/$1" && printf "GET /health HTTP/1.0\r\n\r\n" >&3 && read <&3'
        return self._succeeds("bash", "-c", ask, self.host, self.port)
