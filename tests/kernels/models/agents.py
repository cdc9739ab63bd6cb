"""Ways to look inside a replica of moving agents."""

import numpy as np

from episweep.kernels.random.streams import replica_streams
from episweep.kernels.toolkit.spatial import INFECTIOUS


def started(kind, p, seed, steps=0, watched=False, **options):
    """One replica at step 0, and its start in the form that the twins take."""
    run = kind(p, replica_streams(seed, np.arange(1)), np.arange(steps + 1), **options)
    run.is_watched = watched
    next(run.cohorts())
    return run, (run.position.copy(), run.velocity.copy(), run.health == INFECTIOUS)


def advanced(run, model, *stages):
    """The curves so far, after stages of so many steps each."""
    for steps in stages:
        run.advance(run.now + steps)
    return dict(zip(model.curves, run.counts[:, 0, : run.now + 1], strict=True))


def assert_sound(curves, p):
    assert all((curve >= 0).all() for curve in curves.values())
    assert (curves["S"] + curves["I"] + curves["R"] + curves.get("dead", 0) == p.N).all()
    assert (curves["S"] + curves["C"] == p.N).all()
    assert curves["I"][0] == p.initial
    assert all((np.diff(curves[name]) >= 0).all() for name in curves.keys() - {"S", "I"})
