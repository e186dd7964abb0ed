"""Array types, and the allocation that vector kernels want."""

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
    size = 1
    for extent in shape:
        size *= extent
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)
