"""File systems that are not here, by imitation: a mount without flock, and Windows' renaming."""

import errno
import fcntl
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from episweep import EpisweepError
from episweep.tracking import storage
from episweep.tracking.storage import disk
from tests.sweeps.small import assert_holds, fill, small

HOLDER = """
import errno, fcntl, sys
from episweep.tracking import storage
from episweep.tracking.storage import disk
def unsupported(*_): raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, disk.TERM, disk._machine = unsupported, 1, lambda: sys.argv[2]
with storage.locked(sys.argv[1]):
    print(flush=True)
    input()
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    fill(small(), path := str(tmp_path / "small.zarr"))
    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(disk, "TERM", 1)
    monkeypatch.setattr(disk, "_machine", lambda: "here")
    return path


@pytest.mark.parametrize("machine", ["here", "another node"])
def test_without_flock_a_live_holder_blocks_and_a_dead_one_does_not(path, machine):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path, machine], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(EpisweepError, match="Another command"), storage.locked(path):
            pass
        holder.kill()
    for replicas in (6, 7):
        with storage.locked(path):
            fill(small(replicas=replicas), path)
    assert_holds(path, small(replicas=7))
    assert len(list(Path(f"{path}.lease").iterdir())) == 1


def test_without_flock_a_holder_that_was_replaced_writes_no_more(path):
    with storage.locked(path):
        Path(f"{path}.lease/2").write_text(json.dumps(["another node", 1, 1, 0]))
        time.sleep(0.4)
        with pytest.raises(EpisweepError, match="has taken over"):
            fill(small(replicas=6), path)
    assert_holds(path, small())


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
