"""How work is shared out, with actors and a driver whose clocks are simulated."""

import heapq

import numpy as np
import pytest

from episweep.sweeps.cluster.backlog import Backlog, Packer, Task
from episweep.sweeps.cluster.batches import Computed
from tests.sweeps.small import planned, small

CHUNK, BYTES, TURN = 870, 5000, 0.005


class Rows:
    """Stands for a batch."""

    def __init__(self, count):
        self.count = count

    def __len__(self):
        return self.count

    def __getitem__(self, rows):
        return Rows(len(range(self.count)[rows]))


def seconds_lost(actors, chunks, pace):
    """Against perfect sharing. The driver serves one actor at a time, and parts cost it most."""
    backlog, packer = Backlog(), Packer(BYTES, None)
    backlog.extend((Task(Rows(CHUNK), packer=packer) for _ in range(chunks)), CHUNK * chunks)
    backlog.learn_from(Computed(1, {}, seconds=pace))
    free = np.linspace(0, TURN * actors, actors).tolist()
    driver = done = 0
    while backlog.replicas:
        task = backlog.take(actors)
        driver = max(driver, heapq.heappop(free)) + (TURN / 5 if task.packer else TURN)
        heapq.heappush(free, driver + len(task) * pace)
        done += len(task)
    assert done == CHUNK * chunks
    return max(free) - done * pace / actors


@pytest.mark.parametrize("actors, most", [(2, 0.2), (16, 0.6), (200, 2.2), (1000, 5)])
def test_the_end_of_a_sweep_costs_at_most_about_a_chunk_however_many_actors(actors, most):
    assert seconds_lost(actors, 7 * actors + 1, 0.005) < most


def test_a_small_sweep_is_shared_among_many_actors_without_swamping_the_driver():
    assert seconds_lost(100, 10, 0.005) < 1.6


def test_a_finished_rounds_source_of_tasks_is_not_asked_again():
    def tasks():
        yield task
        raise AssertionError("it would go on to read a cube that has since been replaced")

    backlog, task = Backlog(), Task(planned(small()).sample(1))
    backlog.extend(tasks(), 1)
    assert backlog.take(actors=1) is task
    backlog.extend([task], 1)
    assert backlog.take(actors=1) is task and not backlog.replicas
