"""What the writer says of the points that it has completed."""

import tempfile
from unittest import mock

import numpy as np
from hypothesis import given, settings, strategies as st

from episweep.analysis.indexing.status import Status
from episweep.sweeps.running.building import tasks_for
from episweep.tracking.cubes import layout
from episweep.tracking.cubes.joining import wanted_in
from episweep.tracking.cubes.writer import Writer
from tests.sweeps.small import cheap, prepared

AXES = [{}, {"gamma": [0.1, 0.2, 0.3]}, {"gamma": [0.1, 0.2], "transmission": [0.01, 0.02, 0.03]}]


@settings(max_examples=12)
@given(st.sampled_from(AXES), st.sampled_from([2, 5, 10, 30]), st.randoms(use_true_random=False))
def test_each_point_is_announced_once_when_its_last_replica_is_stored(axes, in_a_chunk, random):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(layout, "VALUES_PER_CHUNK", 20 * in_a_chunk),
    ):
        plan, cube = prepared(cheap(5, parameters=axes), f"{folder}/cheap.zarr")
        writer = Writer(cube, wanted_in(cube.layout, plan.layout))
        writer.prepare()
        parts, announced = [], []
        for task in tasks_for(plan, writer):
            cut = random.randrange(len(task))
            parts += [task[:cut], task[cut:]] if cut else [task]
        for task in random.sample(parts, len(parts)):
            found = plan.compute(task.batch)
            if len(task) == len(task.owner.cells):
                packing = writer.packing(task.owner, None)
                writer.store_packed(task.owner, packing(found.outputs, found.failed))
            else:
                writer.store(task.owner, task.cells, found.outputs, found.failed)
            announced += writer.save(everything=True)
            complete = (cube.status() == Status.DONE).all(axis=-1)
            assert sorted(announced) == np.flatnonzero(complete).tolist()
    assert len(announced) == cube.layout.points
