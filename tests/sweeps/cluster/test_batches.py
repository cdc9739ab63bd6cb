"""A batch of many points gives what each of its replicas gives alone."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import episweep
from episweep import Parameter
from episweep.kernels.interface.points import Points
from episweep.kernels.interface.replicas import run_replicas
from episweep.kernels.random.streams import point_key, replica_streams
from episweep.sweeps.cluster.batches import Batch, compute

TIMES = np.array([0.0, 1.0, 2.5, 3.0])
SCRATCH = np.empty(10**6)


@episweep.model(
    parameters={"N": Parameter(int, 10), "dt": Parameter(float, 1), "bad": Parameter(int, -1)},
    curves=["I", "C"],
    step="dt",
    population=lambda p: p.N,
    batched=True,
)
def thrifty(p, streams, times):
    """Writes every answer into the same memory, and fails for some streams."""
    if (streams[:, 0] % 4 == p.bad).any():
        raise ValueError("unlucky")
    curves = SCRATCH[: 2 * len(streams) * len(times)].reshape(2, len(streams), -1)
    curves[0] = np.sin(streams[:, :1] % 1000 + times) + 1
    curves[1] = curves[0].cumsum(axis=1)
    return curves[0], curves[1]


POINTS = st.fixed_dictionaries(
    {
        "N": st.integers(1, 50),
        "dt": st.sampled_from([0.0005, 0.02, 0.25, 0.5]),
        "bad": st.sampled_from([-1, -1, 0]),
    }
)


@pytest.mark.parametrize("seconds", [np.inf, 1e6])
@settings(max_examples=25)
@given(st.lists(st.tuples(POINTS, st.integers(1, 60)), min_size=1, max_size=6))
def test_rows_do_not_depend_on_their_neighbours(seconds, asked):
    points, counts = zip(*asked, strict=True)
    point = np.repeat(np.arange(len(points)), counts)
    replica = np.concatenate([np.arange(count) for count in counts])
    computed = compute(
        thrifty, {}, Batch(Points.of(points), point, replica, TIMES, 1, False), seconds
    )
    assert computed.count == len(point)
    for row, values in enumerate(points[k] for k in point):
        stream = replica_streams(point_key(thrifty, values, 1), replica[row : row + 1])
        assert computed.failed[row] == (stream[0, 0] % 4 == values["bad"])
        if not computed.failed[row]:
            for name, alone in run_replicas(thrifty, thrifty.bind(values), stream, TIMES).items():
                assert np.array_equal(computed.outputs[name][row], alone[0])


@given(st.lists(st.integers(0, 2**63 - 1) | st.integers(0, 300)))
def test_a_batch_reaches_an_actor_with_the_same_indices(indices):
    replica = np.array(indices, np.int64)
    sent = pickle.loads(
        pickle.dumps(Batch(Points.of([{}]), replica // 7, replica, TIMES, 1, False))
    )
    assert sent.replica.tolist() == indices and np.array_equal(sent.point, replica // 7)
    assert sent.replica.dtype == sent.point.dtype == np.int64


@given(st.integers(0, 2**128 - 1), st.integers(0, 10**8))
def test_a_stream_is_philox_under_the_key_at_the_replicas_index(key, index):
    [stream] = replica_streams(key, np.array([index]))
    assert np.array_equal(stream, np.random.Philox(key=key, counter=index).random_raw(4))
