"""A whole search for a threshold in this process, with no Ray and no files."""

import numpy as np
import xarray as xr

from episweep.analysis.thresholds.analysis import Thresholds
from episweep.sweeps.searches.rounds import in_rounds
from tests.sweeps.small import planned


def search(model, parameters, half_width, seed=1, max_replicas=10_000, **keys):
    target = {"half_width": half_width, "max_replicas": max_replicas}
    return {"model": model, "seed": seed, "parameters": parameters, "threshold": target} | keys


def searched_cube(definition):
    return cube_and_conclusion(definition)[0]


def cube_and_conclusion(definition):
    plan, done, cubes = planned(definition), {}, [None]

    def compute(layout, points):
        shape, times = layout.shape, len(layout.times)
        arrays = {name: np.full((*shape, times), np.nan) for name in layout.curves}
        arrays |= {name: np.full(shape, np.nan) for name in layout.summaries}
        status = np.full(shape, 3, np.int8)
        for index in np.ndindex(*shape[:-1]):
            parts = done.setdefault(tuple(layout.values_at(index).values()), [])
            count = sum(part.count for part in parts)
            if points[index] and count < layout.replicas:
                new = np.arange(count, count := layout.replicas)
                cells = (*(np.full(len(new), k) for k in index), new)
                parts.append(plan.compute(plan.batch(layout, cells), catch=False))
            status[index][:count] = 1
            for name in arrays if parts else ():
                arrays[name][index][:count] = np.concatenate([p.outputs[name] for p in parts])
        dims = (*layout.dims, "time")
        variables = {name: (dims[: a.ndim], a, layout.labels[name]) for name, a in arrays.items()}
        variables["status"] = layout.dims, status
        cubes[0] = xr.Dataset(variables, layout.coordinates(), plan.attributes)
        return cubes[0]

    first = compute(plan.layout, np.ones(plan.layout.shape[:-1], bool))
    search = plan.sweep.search.begin(plan.sweep, plan.layout)
    rows = in_rounds(search, first, lambda work: compute(work.layout, work.points))
    return cubes[0], rows


def threshold_here(definition):
    return Thresholds(searched_cube(definition)).compute()
