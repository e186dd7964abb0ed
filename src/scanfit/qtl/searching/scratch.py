"""Scratch space for the searches' vector kernels."""

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import routine
from scanfit.runtime.lanes import NARROW


@routine
def aligned_list(size: int) -> Floats:
    """Arbitrary values that start on a cache line."""
    raw = np.empty(size + NARROW)
    start = -(np.int64(raw.ctypes.data) // raw.itemsize) % NARROW
    return raw[start : start + size]


@routine
def aligned_block(a: int, b: int, c: int, width: int) -> Floats:
    """`aligned_zeros` within a kernel."""
    block = aligned_list(a * b * c * width)
    for i in range(len(block)):
        block[i] = 0.0
    return block.reshape((a, b, c, width))
