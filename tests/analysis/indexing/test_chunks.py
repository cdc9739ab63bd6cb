import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from episweep import exponents
from episweep.analysis.exponents.analysis import Exponents
from episweep.analysis.exponents.point import Estimator
from episweep.analysis.indexing.batches import over_batches
from episweep.analysis.indexing.chunks import (
    READ_BYTES,
    chunk_selections,
    each_point_in_stacks,
    finished_replicas,
    finished_stacks,
)
from episweep.analysis.indexing.jobs import executed_by
from episweep.analysis.indexing.settings import Settings
from episweep.analysis.indexing.status import Status
from tests.analysis.exponents.synthetic import TIMES, ensemble


def stored(cube, path, chunks):
    encoding = {name: {"chunks": chunks} for name in cube}
    cube.to_zarr(path, encoding=encoding, consolidated=False)
    return xr.open_zarr(path, consolidated=False, chunks=None)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 7), st.integers(1, 4)), max_size=3), st.integers(1, 99))
def test_pieces_hold_each_point_once_within_the_budget(axes, room):
    sizes = {f"x{k}": size for k, (size, _) in enumerate(axes)}
    chunks = {f"x{k}": chunk for k, (_, chunk) in enumerate(axes)}
    cube = xr.Dataset({"I": ([*sizes, "replica"], np.zeros([*sizes.values(), 1]))})
    cube["I"].encoding["preferred_chunks"] = chunks
    for piece in chunk_selections(cube, 8 * room):
        cube["I"][piece] += 1
        assert cube["I"][piece].size <= room
        if np.prod(list(chunks.values())) <= room:
            assert all(cut.start % chunks[axis] == 0 for axis, cut in piece.items())
    assert (cube["I"] == 1).all()


def test_a_stored_cube_is_read_in_whole_chunks_and_never_whole(tmp_path):
    values = np.random.default_rng(0).integers(9, size=(6, 16, 40, 500)).astype(float)
    lazy = stored(
        xr.Dataset({"I": (("a", "b", "replica", "time"), values)}), tmp_path, (2, 2, 20, 500)
    )
    budget = values.nbytes // 24
    assert next(chunk_selections(lazy.transpose(), budget)) == {"a": slice(0, 2), "b": slice(0, 2)}
    tracemalloc.start()
    same = {i: (p["I"] == values[i]).all() for i, p in finished_replicas(lazy, ["I"], budget)}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(same) == 96 and all(same.values())
    assert peak < values.nbytes / 3


def test_a_stored_cube_gives_the_same_exponents(tmp_path):
    rng = np.random.default_rng(0)
    cube = xr.concat([ensemble(rng, replicas=20) for _ in range(5)], "point")
    lazy = stored(cube, tmp_path, (2, 8, 301)).isel(point=[4, 1, 2]).transpose()
    xr.testing.assert_identical(exponents(lazy), exponents(cube).isel(point=[4, 1, 2]))


@pytest.mark.parametrize("survivors", [False, True])
def test_a_point_beyond_the_budget_comes_in_batches(survivors):
    cube = ensemble(np.random.default_rng(0))
    ((_, batches),) = finished_stacks(cube, ["I", "C"], budget=cube.nbytes // 10)
    assert [batch["I"].shape[:2] for batch in batches] == [(1, 10)] * 10
    analysis = Exponents(cube, survivors=survivors)
    [row], _ = Estimator(TIMES, None, survivors, False).estimate(batches, [Settings()])
    whole = analysis.compute()
    assert whole["mu"].notnull()
    assert {name: value for name, [value] in analysis.findings([row]).items()} == pytest.approx(
        {name: whole[name].item() for name in whole}, nan_ok=True
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    arrays(np.int8, array_shapes(min_dims=2, max_dims=3), elements=st.integers(0, 3)),
    st.integers(5, 99),
)
def test_stacks_hold_each_points_finished_replicas_once(status, room):
    dims = [*"ab"[: status.ndim - 1], "replica"]
    numbers = np.arange(status.size, dtype=float).reshape(status.shape)
    cube = xr.Dataset({"x": (dims, numbers), "status": (dims, status)})
    found = [
        (place, own.tolist())
        for places, [stack] in finished_stacks(cube, ["x"], 16 * room)
        for place, own in zip(places, stack["x"], strict=True)
    ]
    rows = zip(*(each.reshape(-1, status.shape[-1]) for each in (numbers, status)), strict=True)
    assert sorted(found) == list(enumerate(x[own == Status.DONE].tolist() for x, own in rows))


@pytest.mark.parametrize(("points", "jobs"), [(2, 2 * 8), (3, 3)])
def test_the_batches_of_few_large_points_are_jobs_and_many_points_are_jobs_themselves(points, jobs):
    shape = points, 8 * READ_BYTES // (8 * 2 * 1024), 1024  # eight batches each
    zeros = ("point", "replica", "time"), np.broadcast_to(0.0, shape)
    cube, sent = xr.Dataset({"I": zeros, "C": zeros}), []

    def one_pass(_, batches):
        return [list(over_batches(len, batches))]

    def executor(each):
        sent.extend(each)
        return iter(())

    with executed_by(executor):
        list(each_point_in_stacks(one_pass, cube, ["I", "C"]))
    assert len(sent) == jobs
