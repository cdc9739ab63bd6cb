"""Whole commands on a mount where no lock works, not even for SQLite and HDF5, which lock in C."""

import errno
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
import xarray as xr

from tests.cluster.services import free_port
from tests.namespaces import need

pytestmark = pytest.mark.system

SWEEP = 'model = "sir-ode"\nt_max = 5\nparameters.beta = [0.2, 0.3]'
FIT = """
model = "sir-ode"
trials = 4
seed = 1
data = { match = "I", values = [2, 3, 5, 9, 14, 22] }
parameters.beta = { low = 0.1, high = 2 }
"""
ADDER = """
import sys
from contextlib import closing
from pathlib import Path
from episweep.tracking.storage import leases, sqlite
leases._machine = lambda: sys.argv[1]
for _ in range(100):
    with closing(sqlite.connect(Path("a.db"))) as connection:
        [count] = connection.execute("SELECT count FROM t").fetchone()
        connection.execute("UPDATE t SET count = ?", [count + 1])
        connection.commit()
"""
KILLED = """
import os
from pathlib import Path
from episweep.tracking.storage import sqlite
connection = sqlite.connect(Path("a.db"))
connection.execute("PRAGMA cache_size = 1")  # so that half of it reaches the file
connection.execute("UPDATE t SET count = -1000")
connection.executemany("INSERT INTO t VALUES (?)", [[bytes(9000)]] * 100)
os._exit(0)
"""
SERVED = """
import json, urllib.request
from episweep.tracking.mlflow.store.address import Address
from episweep.tracking.mlflow.ui import serving
with serving(Address.resolve(None, "results"), %d):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    url = "http://127.0.0.1:%d/api/2.0/mlflow/experiments/search?max_results=9"
    assert {"a", "b", "c"} < {each["name"] for each in json.load(direct.open(url))["experiments"]}
"""


@pytest.fixture
def mount():
    with tempfile.TemporaryDirectory() as folder:  # short enough for Ray's sockets
        yield Path(folder).resolve()


@pytest.fixture
def start(mount):
    need(sys.platform == "linux" and shutil.which("cc"), "needs Linux and a C compiler")
    source, library = Path(__file__).with_name("no_locks.c"), mount / "no_locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    settings = {"LD_PRELOAD": library, "NO_LOCKS_IN": mount, "TMPDIR": mount}

    def started(code, *arguments):
        return subprocess.Popen(
            [sys.executable, *arguments],
            cwd=mount,
            env=os.environ | settings | {"NO_LOCKS_ERRNO": str(code), "XDG_CACHE_HOME": mount},
            stderr=subprocess.PIPE,
            text=True,
        )

    return started


def succeed(*processes):
    for process in processes:
        said = process.communicate(timeout=600)[1]
        assert process.returncode == 0 and "lock" not in said and "sync" not in said, said


def ask(database, query):
    with closing(sqlite3.connect(database)) as connection, connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return connection.execute(query).fetchall()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_writers_on_four_nodes_lose_nothing_and_a_killed_one_is_undone(start, mount, code):
    ask(mount / "a.db", "CREATE TABLE t AS SELECT 0 AS count")
    plain = "import sqlite3; sqlite3.connect('a.db', timeout=0).execute('SELECT * FROM t')"
    assert "OperationalError" in start(code, "-c", plain).communicate()[1]
    succeed(*[start(code, "-c", ADDER, node) for node in "abcd"])
    succeed(start(code, "-c", KILLED))
    assert (mount / "a.db-journal").exists()
    succeed(start(code, "-c", ADDER.replace("leases._machine", "_")))
    assert ask(mount / "a.db", "SELECT count FROM t") == [(500,)]


def test_fits_and_a_sweep_at_once_are_tracked_exported_and_served(start, mount):
    def episweep(*arguments):
        return start(errno.ENOLCK, "-m", "episweep", *arguments)

    for name, text in {"a": FIT, "b": FIT, "c": SWEEP}.items():
        (mount / f"{name}.toml").write_text(text)
    commands = [("fit", "a.toml"), ("fit", "b.toml"), ("run", "c.toml")]
    succeed(*[episweep(*each, "--workers=1") for each in commands])
    assert ask(mount / "results/optuna.db", "SELECT count(*) FROM trials") == [(8,)]
    runs = ask(mount / "results/mlflow.db", "SELECT status FROM runs")
    assert runs == [("FINISHED",)] * (5 + 5 + 3)
    succeed(episweep("export", "results/c.zarr", "--format=netcdf"))
    assert xr.load_dataset(next(mount.rglob("c.nc")))["I"].notnull().all()
    succeed(start(errno.ENOLCK, "-c", SERVED % ((free_port(),) * 2)))
    assert not list(mount.rglob("*.lease"))
