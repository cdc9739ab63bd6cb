"""Ways to look inside a replica of moving agents."""

import numpy as np

from episweep.kernels.random.streams import replica_streams
from episweep.kernels.toolkit.agents import INFECTIOUS


def started(world, seed):
    """Start a world, and return its start in the form that the twins take."""
    world.start(replica_streams(seed, np.arange(1))[0])
    return world.position.copy(), world.velocity.copy(), world.health == INFECTIOUS


def advanced(world, model, *stages):
    """The curves over stages of so many steps each."""
    parts = [np.empty((len(model.curves), steps + 1), np.int32) for steps in stages]
    for part in parts:
        world.advance(part)
    joined = np.hstack([parts[0], *(part[:, 1:] for part in parts[1:])])
    return dict(zip(model.curves, joined, strict=True))


def assert_sound(curves, p):
    assert all((curve >= 0).all() for curve in curves.values())
    assert (curves["S"] + curves["I"] + curves["R"] + curves.get("dead", 0) == p.N).all()
    assert (curves["S"] + curves["C"] == p.N).all()
    assert curves["I"][0] == p.initial
    assert all((np.diff(curves[name]) >= 0).all() for name in curves.keys() - {"S", "I"})
