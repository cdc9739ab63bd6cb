"""Small sweeps, and a way to fill a cube without Ray for tests of the cube alone."""

import numpy as np
import xarray as xr

import episweep
from episweep.sweeps.definitions.plan import plan_sweep
from episweep.sweeps.definitions.sweep import load_sweep
from episweep.sweeps.running.building import tasks_for
from episweep.sweeps.running.simulate import in_memory
from episweep.tracking.cubes.extension import cube_for
from episweep.tracking.cubes.joining import wanted_in
from episweep.tracking.cubes.writer import Writer


def small(parameters=None, **keys):
    definition = {"name": "small", "model": "ising-airborne", "replicas": 5, "t_max": 8, "seed": 1}
    return definition | {"parameters": {"L": 8, "T": [0.3, 0.5]} | (parameters or {})} | keys


def cheap(replicas=600, gamma=(0.05, 0.1), **keys):
    definition = {"name": "cheap", "model": "chain-binomial", "t_max": 19, "seed": 1}
    return definition | {"replicas": replicas, "parameters": {"gamma": list(gamma)}} | keys


def planned(definition):
    return plan_sweep(load_sweep(definition))


def expected(definition):
    return in_memory(planned(definition))


def prepared(definition, path):
    plan = planned(definition)
    return plan, cube_for(str(path), plan.layout, plan.attributes, plan.model.defaults).commit()


def fill(definition, path, at_most=None):
    """Compute what the cube lacks, or the first few of each region, and return how many."""
    plan, cube = prepared(definition, path)
    writer = Writer(cube, wanted_in(cube.layout, plan.layout), plan.originals(cube.layout))
    writer.prepare()
    count = 0
    for whole in tasks_for(plan, writer):
        task = whole[:at_most]
        computed = plan.compute(task.batch)
        writer.store(task.owner, task.cells, computed.outputs, computed.failed)
        count += computed.count
    writer.save(everything=True)
    writer.copy()
    return count


def assert_holds(path, definition):
    """The stored cube equals a fresh one, through episweep and through plain xarray."""
    xr.testing.assert_equal(episweep.open_cube(path), expected(definition))
    xr.testing.assert_equal(xr.open_zarr(path, consolidated=False), expected(definition))


def distinct_curves(cube):
    return {row.tobytes() for row in np.reshape(cube["I"].values, (-1, cube.sizes["time"]))}
