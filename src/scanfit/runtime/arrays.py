"""Array types, and the allocation that vector kernels want."""

import math
import threading
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Array: TypeAlias = NDArray[Any]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def padded(values: Floats, multiple: int) -> Floats:
    """A copy that starts on a cache line, with its last axis filled with zeros up to a multiple."""
    out = aligned_zeros(*values.shape[:-1], round_up(values.shape[-1], multiple))
    out[..., : values.shape[-1]] = values
    return out


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


_buffers = threading.local()
_LARGEST_KEPT = 1 << 22


def reused(name: str, *shape: int) -> Floats:
    """An aligned array of arbitrary values, good until this thread asks for the same name again.

    Fresh memory costs a page fault every 4 kB, and threads queue for those in the operating system.
    """
    size, held = math.prod(shape), vars(_buffers)
    if size > _LARGEST_KEPT:
        return aligned_zeros(*shape)
    if name not in held or len(held[name]) < size:
        held[name] = aligned_zeros(min(2 * size, _LARGEST_KEPT))
    return np.asarray(held[name][:size].reshape(shape))
