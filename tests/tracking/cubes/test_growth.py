"""Growth in place: what it touches, and what a crash leaves."""

import itertools
import shutil

import pytest
import xarray as xr
import zarr

import episweep
from episweep import EpisweepError
from episweep.tracking import storage
from episweep.tracking.cubes import layout
from episweep.tracking.cubes.extension import stored_cube
from tests.sweeps.small import assert_holds, expected, fill, prepared, small

BEFORE = small(replicas=7)
IN_PLACE = small({"T": [0.3, 0.5, 0.1]}, replicas=10)
BY_COPY = small({"T": [0.3, 0.4, 0.5]}, replicas=10)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "VALUES_PER_CHUNK", 4 * 9)  # four replicas
    fill(BEFORE, path := tmp_path / "small.zarr")
    return path


def test_whole_chunks_are_left_alone(path):
    def whole():
        files = [file for file in path.glob("*/c/[01]/0*") if file.is_file()]
        return {file: file.stat().st_ino for file in [*files, *path.glob("*/c/[01]/0/0")]}

    before = whole()
    assert len(before) == 18 and fill(IN_PLACE, path) == 16
    assert whole().items() >= before.items()
    assert_holds(path, IN_PLACE)
    assert episweep.open_cube(path).attrs == expected(IN_PLACE).attrs


def test_chunks_that_have_become_far_too_small_are_cut_anew(tmp_path):
    sizes = []
    for replicas in (2, 8, 9):
        fill(small(replicas=replicas), path := tmp_path / "small.zarr")
        sizes.append(stored_cube(str(path)).layout.chunks)
    assert sizes == [(2, 2), (2, 2), (2, 9)]
    assert_holds(path, small(replicas=9))


def test_harmed_descriptions_are_repaired_with_the_chunks_that_the_cube_has(path):
    fill(longer := small(replicas=9), path)
    for name in ("status", "I", "T"):
        (path / name / "zarr.json").unlink()
    assert fill(longer, path) == 0
    assert_holds(path, longer)


def test_chunks_are_the_bytes_that_zarr_would_write(path, tmp_path):
    for name in ("I", "peak", "status"):
        copy = zarr.open_array(shutil.copytree(path / name, tmp_path / name))
        values = copy[...]
        shutil.rmtree(tmp_path / name / "c")
        copy[...] = values
        files = [file for file in (path / name / "c").rglob("*") if file.is_file()]
        assert len(files) == 4
        for file in files:
            assert file.read_bytes() == (tmp_path / file.relative_to(path)).read_bytes()


class Crash(BaseException):
    pass


def crash_at(moment, patch):
    """Before the storage's change with this number."""
    changes, backend = itertools.count(), type(storage.backend_of("."))

    def counting(method):
        def change(*arguments):
            if next(changes) >= moment:
                raise Crash
            return method(*arguments)

        return change

    def write(self, folder, files):
        for name, content in files.items():
            write_one(self, folder, {name: content})

    write_one = counting(backend.write)
    patch.setattr(backend, "write", write)
    for name in ("delete", "remove"):
        patch.setattr(backend, name, counting(getattr(backend, name)))


@pytest.mark.parametrize("after", [IN_PLACE, BY_COPY], ids=["in place", "by copy"])
def test_a_crash_at_any_moment_of_growing_loses_nothing(path, tmp_path, after):
    old, torn = expected(BEFORE), 0
    for moment in itertools.count(0, 2 if after is IN_PLACE else 7):
        copy = shutil.copytree(path, tmp_path / f"{moment}.zarr")
        with pytest.MonkeyPatch.context() as patch:
            crash_at(moment, patch)
            try:
                prepared(after, copy)
                break
            except Crash:
                torn += bool(storage.unfinished_growth(str(copy)))
        xr.testing.assert_equal(episweep.open_cube(copy).sel(T=[0.3, 0.5], replica=range(7)), old)
        if moment % 3 == 0:
            assert fill(after, copy) == 16
            assert_holds(copy, after)
    assert moment > 20 and (torn > 5) == (after is IN_PLACE)


def test_a_growth_that_was_given_up_leaves_no_trace_in_the_next(path):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Crash):
        patch.setattr(storage, "grow", lambda *_: (_ for _ in ()).throw(Crash()))
        prepared(IN_PLACE, path)
    assert_holds(path, BEFORE)
    fill(other := small({"T": [0.3, 0.5, 0.9]}, replicas=8), path)
    assert_holds(path, other)


def test_a_cube_with_other_codecs_is_never_written_to(path):
    values = zarr.open_array(path / "peak")[...]
    zarr.create_array(path / "peak", data=values, chunks=(1, 4), overwrite=True)
    with pytest.raises(EpisweepError, match=r"descriptions of .* are damaged"):
        fill(IN_PLACE, path)
