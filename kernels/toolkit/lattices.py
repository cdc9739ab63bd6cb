"""What the lattice models share: memory that costs only where it is used, and the radius."""

import mmap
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


def with_radius(counts: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """S, I, R and C, and the radius unless the sums of squared distances are empty."""
    return (*counts, np.sqrt(squares / np.maximum(counts[1], 1))) if squares.size else tuple(counts)
