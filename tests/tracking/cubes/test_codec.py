"""A chunk's bytes must be those that zarr writes."""

import numpy as np
import pytest
import zarr
from hypothesis import given, settings, strategies as st
from zarr.codecs import BloscCodec, Crc32cCodec

from episweep.tracking.cubes import codec
from episweep.tracking.cubes.chunks import missing


def by_zarr(values, shape, filling):
    array = zarr.create_array(
        zarr.storage.MemoryStore(files := {}),
        shape=values.shape,
        chunks=shape,
        dtype=values.dtype,
        fill_value=filling,
        compressors=[BloscCodec(**codec.COMPRESSION, shuffle="shuffle"), Crc32cCodec()],
    )
    array[...] = values
    return files["c/0/0/0"].to_bytes()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 2), st.integers(300, 900), st.sampled_from([1, 256, 301])),
    points=st.integers(1, 2),
    replicas=st.sampled_from([1, 40, 64, 128, 300]),
    dtype=st.sampled_from(["int32", "int64", "float64"]),
    spread=st.sampled_from([2, 2**31]),
)
def test_a_chunk_at_the_edge_has_zarrs_bytes(shape, points, replicas, dtype, spread):
    held = (min(points, shape[0]), replicas, shape[2])
    values = np.random.default_rng(0).integers(spread, size=held).astype(dtype)
    content = codec.encoded(values, shape, missing(dtype))
    assert content == by_zarr(values, shape, missing(dtype))
    whole = codec.decoded(content, shape, dtype)
    np.testing.assert_array_equal(whole[tuple(map(slice, held))], values)


@pytest.mark.parametrize(("held", "most_bytes"), [((1, 40, 301), 2**19), ((2, 40, 301), 2**22)])
def test_of_the_filling_after_the_values_little_is_compressed(held, most_bytes, monkeypatch):
    sizes, compressed = [], codec._compressed
    monkeypatch.setattr(codec, "_compressed", lambda a: sizes.append(a.nbytes) or compressed(a))
    codec.encoded(np.ones(held), (2, 800, 301), np.nan)
    assert most_bytes / 2 < sum(sizes) <= most_bytes
