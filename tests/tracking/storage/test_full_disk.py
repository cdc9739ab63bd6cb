"""A disk that is really full: a small tmpfs in a mount namespace of the test's own."""

import subprocess
import sys
from pathlib import Path

import pytest

import episweep
from episweep import EpisweepError
from episweep.tracking import storage
from tests.namespaces import unshare
from tests.sweeps.small import assert_holds, fill, small


@pytest.mark.system
def test_a_full_disk_is_named_and_a_rerun_completes(tmp_path):
    inside = [*unshare("--mount"), sys.executable, "-m", __name__, tmp_path]
    ended = subprocess.run(inside, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")


def fill_with_ever_more_room(folder):
    """The disk fills at a later step each time: in a new cube, then in one that grows."""
    path = f"{folder}/small.zarr"
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4k", "tmpfs", folder], check=True)
    room, before = 4, None
    for definition in (small(), small(replicas=8)):
        refusals = 0
        while True:
            try:
                with storage.storage_errors(path), storage.locked(path):
                    fill(definition, path)
                break
            except EpisweepError as error:
                assert "No space left" in str(error) and "same command again" in str(error)
            if before:
                assert episweep.open_cube(path).isel(replica=slice(5)).equals(before)
            room, refusals = room + 8, refusals + 1
            subprocess.run(["mount", "-o", f"remount,size={room}k", folder], check=True)
        assert refusals >= 3
        assert_holds(path, definition)
        before = episweep.open_cube(path).load()


if __name__ == "__main__":
    fill_with_ever_more_room(sys.argv[1])
