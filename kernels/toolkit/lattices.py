"""What the lattice models share: memory that costs only where it is used, and the radius."""

import mmap
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

_SMALL = 2**20  # bytes; clearing fewer costs less than asking the system for pages


def sparse_zeros(size: int, dtype: DTypeLike) -> np.ndarray:
    """Like np.zeros, which asks Linux for huge pages: each value written would cost 2 MB."""
    if (length := size * np.dtype(dtype).itemsize) < _SMALL:
        return np.zeros(size, dtype)
    pages = mmap.mmap(-1, length, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):  # a kernel that has no huge pages
            pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype)


def lattice_curves(
    advance: Callable[..., np.ndarray], replicas: int, times: int, radius: bool
) -> tuple[np.ndarray, ...]:
    """S, I, R and C from `advance(steps, squares)`, and if asked for, the radius."""
    if not radius:
        return tuple(advance(times - 1))
    squares = np.empty((replicas, times))
    S, I, R, C = advance(times - 1, squares)
    squares /= np.maximum(I, 1)
    return S, I, R, C, np.sqrt(squares, out=squares)
