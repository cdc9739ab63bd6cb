"""Where the work on a fit's results is done. The numbers are the same either way."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from episweep.common.interrupts import sigterm_unwinds
from episweep.sweeps.cluster.actors import Actors
from episweep.sweeps.cluster.batches import Batch, Computed, Runner, compute
from episweep.sweeps.cluster.session import is_embedded
from episweep.sweeps.fits.problem import Problem
from episweep.sweeps.plugins.fingerprint import running_here
from episweep.sweeps.running.options import Options

_WORTH_ACTORS = 1_000_000  # particles; fewer take less time than Ray does to start


@contextmanager
def runner_for(problem: Problem, options: Options, particles: float) -> Iterator[Runner]:
    def here(batch: Batch) -> Iterator[tuple[np.ndarray, Computed]]:
        yield np.arange(len(batch)), compute(problem.model, problem.graphs, batch)

    if particles < _WORTH_ACTORS and is_embedded(options.address) and not options.workers:
        with running_here(problem.model):
            yield here
        return
    actors = Actors(problem.model, problem.graphs, problem.memory, options.limits)
    with sigterm_unwinds(), actors:
        yield actors.run
