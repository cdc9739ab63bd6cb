"""One chunk's bytes, just as zarr would write them: compressed by Blosc, then a checksum.

zarr itself takes a millisecond for the smallest chunk, and a second to import.
"""

import math
import struct
from itertools import accumulate, pairwise
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, blosc

_BLOCK = 2**17  # bytes, which Blosc compresses apart from all others
# With byte shuffle, this packs curves as tightly as level 3 with bit shuffle, three times as fast.
COMPRESSION: Any = {"cname": "zstd", "clevel": 1, "blocksize": _BLOCK}
# Blosc's: versions and flags, then the plain size, a block's size and the compressed size.
# The start of each block follows, and then the blocks.
_HEADER = struct.Struct("<4sIII")
_STORED_PLAINLY = 0x02  # among the flags, for what could not be compressed
blosc.use_threads = False  # as zarr has it: with threads, the bytes can vary


def encoded(values: np.ndarray, shape: tuple[int, ...], filling: Any) -> bytes:
    """A chunk of this shape. At a cube's edge the values are fewer, and the rest is filled."""
    values = values.astype(values.dtype.newbyteorder("<"), copy=False)
    content = _with_filled_tail(values, shape, filling) or _compressed(
        _filled(values, shape, filling)
    )
    return content + _checksum(content)


def decoded(content: bytes, shape: tuple[int, ...], dtype: Any) -> np.ndarray | None:
    """None if the chunk is damaged."""
    values = np.empty(shape, np.dtype(dtype).newbyteorder("<"))
    if not is_intact(content) or int.from_bytes(content[4:8], "little") != values.nbytes:
        return None
    try:
        Blosc().decode(content[:-4], out=values)
    except (ValueError, RuntimeError):
        return None
    return values


def is_intact(chunk: bytes) -> bool:
    return len(chunk) > 4 and chunk[-4:] == _checksum(chunk[:-4])


def _checksum(content: bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(4, "little")


def _filled(values: np.ndarray, shape: tuple[int, ...], filling: Any) -> np.ndarray:
    if values.shape == shape:
        return values
    whole = np.full(shape, filling, values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole


def _compressed(values: np.ndarray) -> bytes:
    return bytes(Blosc(**COMPRESSION, shuffle=Blosc.SHUFFLE).encode(np.ascontiguousarray(values)))


def _with_filled_tail(values: np.ndarray, shape: tuple[int, ...], filling: Any) -> bytes | None:
    """The same bytes sooner, if the values all come first and many blocks of filling follow.

    Only one of those is compressed, and then repeated. That is most of a small growth's work.
    """
    size, each = math.prod(shape), _BLOCK // values.itemsize
    first_filled = math.ceil(values.size / each)
    repeats = size // each - first_filled - 1
    last = np.unravel_index(values.size - 1, values.shape)
    if repeats < 1 or np.ravel_multi_index(last, shape) != values.size - 1:
        return None
    short = _compressed(_filled(values.ravel(), (size - repeats * each,), filling))
    flags, nbytes, block, _ = _HEADER.unpack_from(short)
    if block != _BLOCK or flags[2] & _STORED_PLAINLY:
        return None
    starts = struct.unpack_from(f"<{math.ceil(nbytes / block)}I", short, _HEADER.size)
    blocks = [short[start:end] for start, end in pairwise([*starts, len(short)])]
    blocks[first_filled:first_filled] = [blocks[first_filled]] * repeats
    *places, length = accumulate(map(len, blocks), initial=_HEADER.size + 4 * len(blocks))
    header = _HEADER.pack(flags, size * values.itemsize, block, length)
    return b"".join([header, struct.pack(f"<{len(places)}I", *places), *blocks])
