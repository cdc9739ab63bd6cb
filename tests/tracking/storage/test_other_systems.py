"""File systems that are not here, by imitation: mounts without locks, and Windows' renaming."""

import errno
import fcntl
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from episweep import EpisweepError
from episweep.common.locks import has_flock, has_record_locks, locks_stay_on_this_node
from episweep.tracking import storage
from episweep.tracking.storage import disk, leases, sqlite
from tests.sweeps.small import assert_holds, fill, small

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
HOLDER = """
import errno, fcntl, sys
from episweep.tracking import storage
from episweep.tracking.storage import leases
def unsupported(*_): raise OSError(errno.ENOSYS, "Function not implemented")
leases.TERM, leases._machine = 1, lambda: sys.argv[2]
if sys.argv[3] != "works":
    fcntl.flock = unsupported if sys.argv[3] == "fails" else lambda *_: None
with storage.locked(sys.argv[1]):
    print(flush=True)
    input()
"""


def take_locks_away(monkeypatch, code=errno.ENOLCK, kinds=("flock", "lockf")):
    def unsupported(_, operation):
        if operation != fcntl.LOCK_UN:
            raise OSError(code, "No locks")

    for kind in kinds:
        monkeypatch.setattr(fcntl, kind, unsupported)


@pytest.fixture
def path(tmp_path, monkeypatch):
    fill(small(), path := str(tmp_path / "small.zarr"))
    monkeypatch.setattr(leases, "TERM", 1)
    monkeypatch.setattr(leases, "_machine", lambda: "here")
    return path


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524])
@pytest.mark.parametrize("kind", ["flock", "lockf"])
def test_each_kind_of_lock_is_missed_alone(tmp_path, monkeypatch, code, kind):
    take_locks_away(monkeypatch, code, [kind])
    assert (has_flock(tmp_path), has_record_locks(tmp_path)) == (kind != "flock", kind != "lockf")
    assert not list(tmp_path.iterdir())


def test_the_innermost_mount_says_whether_locks_reach_other_nodes(monkeypatch):
    mounts = [("/home", "rw"), ("/home", "rw,nolock"), ("/home/a", "rw,local_lock=none")]
    mounts += [("/lustre", "rw,localflock"), ("/", "rw")]
    table = [SimpleNamespace(mountpoint=place, opts=options) for place, options in mounts]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)
    places = ["/home/b", "/lustre/a/b", "/home/a/b", "/homes"]
    assert [locks_stay_on_this_node(Path(each)) for each in places] == [True, True, False, False]


@pytest.mark.system
@pytest.mark.parametrize(
    ("machine", "its_flock", "has_ours"),
    [
        ("here", "fails", False),
        ("another node", "fails", False),
        ("another node", "works", False),
        ("another node", "fails", True),
        ("another node", "stays on its node", True),
    ],
)
def test_a_live_holder_blocks_and_a_dead_one_does_not(
    path, monkeypatch, machine, its_flock, has_ours
):
    if not has_ours:
        take_locks_away(monkeypatch)
    with subprocess.Popen([sys.executable, "-c", HOLDER, path, machine, its_flock], **PIPES) as it:
        it.stdout.readline()
        with pytest.raises(EpisweepError, match="Another command"), storage.locked(path):
            pass
        it.kill()
    for replicas in (6, 7):
        with storage.locked(path):
            fill(small(replicas=replicas), path)
    assert_holds(path, small(replicas=7))
    assert not Path(f"{path}.lease").exists()


@pytest.mark.parametrize("number", [1, 2])
def test_a_holder_that_was_replaced_writes_no_more(path, number):
    with storage.locked(path):
        # Whole, and not in the file that the holder may be rewriting.
        Path(f"{path}.new").write_text(rival := json.dumps(["another node", 1, 1, 0]))
        Path(f"{path}.new").replace(file := Path(f"{path}.lease/{number}"))
        time.sleep(0.4)
        with pytest.raises(EpisweepError, match="has taken over"):
            fill(small(replicas=6), path)
    assert_holds(path, small())
    assert file.read_text() == rival


def test_a_copy_that_was_made_during_a_run_is_not_locked(path, tmp_path):
    with storage.locked(path):
        shutil.copytree(f"{path}.lease", tmp_path / "copy.zarr.lease")
        with storage.locked(str(tmp_path / "copy.zarr")):
            pass


def test_a_lease_has_one_holder_however_many_race(tmp_path):
    def add(_):
        with leases.Lease(tmp_path / "count").acquire():
            count = int(file.read_text())
            time.sleep(0)
            file.write_text(str(count + 1))

    (file := tmp_path / "count").write_text("0")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(add, range(400)))
    assert file.read_text() == "400" and list(tmp_path.iterdir()) == [file]


def test_a_node_with_locks_takes_turns_once_one_without_has_come(tmp_path, monkeypatch):
    def connect(has_locks):
        monkeypatch.setattr(sqlite, "_locks_in", lambda _: (has_locks, has_locks))
        return closing(sqlite.connect(tmp_path / "a.db"))

    def count_on_a_node_with_locks():
        with connect(True) as connection:
            return connection.execute("SELECT count(*) FROM t").fetchone()[0]

    monkeypatch.setattr(sqlite, "_PATIENCE", 0)
    with connect(True) as connection:
        connection.execute("CREATE TABLE t (x)")
    assert [file.name for file in tmp_path.iterdir()] == ["a.db"]
    with ThreadPoolExecutor(1) as elsewhere:
        with connect(False) as connection:
            connection.execute("INSERT INTO t VALUES (1)")
            with connect(False) as nested:
                assert not nested.execute("SELECT * FROM t").fetchall()
            with pytest.raises(sqlite3.OperationalError, match="locked by another command"):
                elsewhere.submit(count_on_a_node_with_locks).result()
            connection.commit()
        assert elsewhere.submit(count_on_a_node_with_locks).result() == 1


def test_a_users_lock_needs_no_locks_in_the_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    take_locks_away(monkeypatch)
    with disk.user_lock("a").acquire(), pytest.raises(TimeoutError):
        disk.user_lock("a").acquire(timeout=0)


def test_a_rename_that_a_reader_holds_up_is_tried_again(tmp_path, monkeypatch):
    refused = set()

    def once_refusing(rename):
        def imitation(self, target):
            if self not in refused:
                refused.add(self)
                if len(refused) % 3 == 1 or self.is_dir():
                    raise PermissionError(errno.EACCES, "Access is denied")
            return rename(self, target)

        return imitation

    for name in ("replace", "rename"):
        monkeypatch.setattr(Path, name, once_refusing(getattr(Path, name)))
    for replicas in (5, 6):
        fill(small(replicas=replicas), tmp_path / "c.zarr")
    assert_holds(tmp_path / "c.zarr", small(replicas=6))
    assert len(refused) > 20
