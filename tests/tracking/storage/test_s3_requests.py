"""Who sends how many requests for a chunk on S3. The actors' part is played in this process."""

import re
import uuid
from collections import Counter

import pytest

import episweep
from episweep.sweeps.running.building import tasks_for
from episweep.tracking import storage
from episweep.tracking.cubes.extension import cube_for, stored_cube
from episweep.tracking.cubes.joining import wanted_in
from episweep.tracking.cubes.writer import Unpacked, Writer
from episweep.tracking.storage.permits import Permits
from tests.sweeps.small import assert_holds, cheap, expected, planned

pytestmark = pytest.mark.cluster

FILES = 8  # of a chunk: four curves and four summaries


@pytest.fixture(autouse=True)
def ten_replicas_a_chunk(monkeypatch):
    monkeypatch.setattr("episweep.tracking.cubes.layout.VALUES_PER_CHUNK", 20 * 10)


@pytest.fixture
def path(s3):
    return f"{s3.uri}/{uuid.uuid4().hex}/small.zarr"


def one_point(replicas):
    return cheap(replicas, [0.1])


def for_chunks(requests):
    """By kind, without those for the lock, the coordinates and the arrays' descriptions."""
    others = re.compile(r"\.lock$|\.json$|/(time|replica|gamma)/c/")
    return Counter(each.kind for each in requests if not others.search(each.path))


def prepare(definition, path):
    """The plan, the writer and its tasks. Needs the lock."""
    plan = planned(definition)
    staged = cube_for(path, plan.layout, plan.attributes, plan.model.defaults)
    writer = Writer(staged.cube, wanted_in(staged.cube.layout, plan.layout))
    writer.prepare(False, staged.marks, staged.is_blank)
    writer.cube = staged.commit()
    return plan, writer, list(tasks_for(plan, writer))


def build(s3, definition, path):
    """The requests of the driver and of the actors, once there is a permit."""
    driver, actors = [], []
    with storage.locked(path):
        plan, writer, tasks = prepare(definition, path)
        with Permits(path, writer.cube.chunks.packed_all_done()) as permits:
            permit = permits.for_node("node")
            for task in tasks:
                found = plan.compute(task.batch)
                with s3.requests() as before:
                    packing = writer.packing(task.owner, permit)
                with s3.requests() as meanwhile:
                    packed = packing(found.outputs, found.failed)
                with s3.requests() as after:
                    writer.store_packed(task.owner, packed)
                    writer.save()
                driver, actors = driver + before + after, actors + meanwhile
    return for_chunks(driver), for_chunks(actors)


def test_the_driver_sends_no_request_for_a_chunk_that_an_actor_writes(s3, path):
    driver, actors = build(s3, one_point(30), path)
    assert not driver
    assert actors == {"PUT": 3 * FILES, "COPY": 3 * (FILES + 1), "GET": 3 * 2, "DELETE": 3}
    assert_holds(path, one_point(30))


def test_nor_for_one_that_an_actor_adds_to(s3, path):
    build(s3, one_point(19), path)
    driver, actors = build(s3, one_point(20), path)
    assert not driver
    assert actors == {"PUT": FILES, "COPY": FILES + 1, "GET": 3 + FILES, "DELETE": 1}
    assert_holds(path, one_point(20))


@pytest.mark.parametrize("cause", ["no permit", "damage"])
def test_an_actor_that_cannot_read_what_it_adds_to_leaves_that_to_the_driver(s3, path, cause):
    build(s3, one_point(19), path)
    with storage.locked(path), Permits(path) as permits:
        plan, writer, [task] = prepare(one_point(20), path)
        packing = writer.packing(task.owner, permits.for_node("node"))
        if cause == "damage":
            storage.write_bytes(f"{path}/{writer.cube.chunks.key('I', task.owner.region)}", b"x")
        else:
            permits.revoke("node")
        found = plan.compute(task.batch)
        with s3.requests() as requests:
            answer = packing(found.outputs, found.failed)
        assert isinstance(answer, Unpacked) and set(for_chunks(requests)) == {"GET"}
        writer.store(task.owner, task.cells, answer.outputs, found.failed)
        writer.save()
    assert writer.lost == (9 if cause == "damage" else 0)
    build(s3, one_point(20), path)
    assert episweep.open_cube(path).equals(expected(one_point(20)))


def test_resuming_and_growing_cost_the_driver_the_same_for_any_number_of_chunks(s3, path):
    def requests_for(chunks):
        place = path.replace("small", f"of-{chunks}")
        with storage.locked(place):
            _, writer, tasks = prepare(one_point(10 * chunks), place)
            done = [(task.owner.region, task.owner.status + 1) for task in tasks[::2]]
            writer.cube.chunks.write_statuses(done)
            with s3.requests() as requests:
                *_, left = prepare(one_point(20 * chunks), place)
        assert len(left) == 1.5 * chunks and stored_cube(place).status().sum() == 5 * chunks
        return for_chunks(requests)

    assert requests_for(20) == requests_for(60)


def test_chunks_that_are_read_together_share_the_check_that_the_cube_is_the_same(s3, path):
    build(s3, one_point(80), path)
    cube = episweep.open_cube(path)
    with s3.requests() as requests:
        cube["I"].load()
    assert for_chunks(requests) == {"GET": 8} and len(requests) == 8 + 1
    assert requests[-1].path.endswith("small.zarr/zarr.json")
