"""A writer that is held up at any step writes nothing once its permit is revoked."""

import shutil
from dataclasses import replace

import pytest

from episweep.tracking import storage
from episweep.tracking.storage.permits import Permits, Sentinel

OLD, NEW = {"I/zarr.json": b"{}", "I/c/0/0": b"old"}, {"I/c/0/0": b"late", "I/c/1/0": b"late"}
MARKS = {"I/c/usual": b"done", "I/c/other": b"half done"}


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "small.zarr")


def contents(path):
    return storage.read_files(path, storage.backend_of(path).files_in(path))


def test_a_permit_lets_another_write_and_leaves_nothing(path):
    with storage.locked(path):
        storage.write_files(path, OLD)
        with Permits(path, b"done") as permits:
            for _ in range(2):
                assert (permit := permits.for_node("a")).deliver(path, NEW, MARKS)
                assert contents(permit.folder) == {"permit": b"done"}
    assert contents(path) == OLD | NEW | MARKS
    assert storage.backend_of(path).is_vacant(f"{path}.incoming")


@pytest.mark.parametrize("by", ["its driver", "the next command"])
@pytest.mark.parametrize("step", ["version", "stage", "move"])
def test_a_late_writer_changes_nothing(path, monkeypatch, step, by):
    with storage.locked(path):
        storage.write_files(path, OLD)
        permit = (permits := Permits(path)).for_node("a")
    backend = type(storage.backend_of(path))
    method = getattr(backend, step)

    def held_up(*arguments, **keywords):
        monkeypatch.setattr(backend, step, method)
        with storage.locked(path):
            pass
        return method(*arguments, **keywords)

    def given_up(*arguments, **keywords):
        monkeypatch.setattr(backend, step, method)
        permits.revoke("a")
        return method(*arguments, **keywords)

    if by == "its driver":
        with storage.locked(path):
            permit = (permits := Permits(path)).for_node("a")
            monkeypatch.setattr(backend, step, given_up)
            assert not permit.deliver(path, NEW)
    else:
        monkeypatch.setattr(backend, step, held_up)
        assert not permit.deliver(path, NEW)
    assert getattr(backend, step) is method and contents(path) == OLD


@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize("moves", [0, 1], ids=["before its data", "after its data"])
def test_a_late_writer_marks_nothing(path, monkeypatch, mark, moves):
    backend, moved = type(storage.backend_of(path)), []
    move = backend.move

    def given_up(*arguments):
        if len(moved) == moves:
            permits.revoke("a")
        moved.append(move(*arguments))

    monkeypatch.setattr(backend, "move", given_up)
    with storage.locked(path), Permits(path, b"done") as permits:
        storage.write_files(path, OLD)
        assert not permits.for_node("a").deliver(path, NEW, {mark: MARKS[mark]})
    assert contents(path) == (OLD | NEW if moves else OLD)


def test_a_node_that_failed_goes_without_a_permit_for_a_while(path):
    with storage.locked(path), Permits(path) as permits:
        permits.bar(failed := permits.for_node("a"))
        assert not permits.for_node("a") and not failed.deliver(path, NEW)
        assert permits.for_node("b")


def test_a_machine_with_other_settings_sends_no_request(path, monkeypatch):
    with storage.locked(path):
        storage.write_files(path, OLD)
    sentinel, asked = Sentinel.at(f"{path}/I/zarr.json"), []
    assert sentinel.is_visible()
    monkeypatch.setattr(type(storage.backend_of(path)), "version", lambda *a, **_: asked.append(a))
    assert not replace(sentinel, settings="another server").is_visible() and not asked


def test_a_copy_at_the_same_path_is_not_the_cube(tmp_path):
    (tmp_path / "zarr.json").write_text("{}")
    sentinel = Sentinel.at(str(tmp_path / "zarr.json"))
    while Sentinel.at(shutil.copy2(sentinel.file, f"{tmp_path}/copy")).version == sentinel.version:
        pass  # within one tick of the clock
    (tmp_path / "copy").replace(sentinel.file)
    assert not sentinel.is_visible()
