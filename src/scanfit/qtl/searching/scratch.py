"""Scratch space for the searches' vector kernels."""

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import routine
from scanfit.runtime.lanes import NARROW


@routine
def aligned_block(a: int, b: int, c: int, width: int) -> Floats:
    """`aligned_zeros` within a kernel."""
    raw = np.zeros(a * b * c * width + NARROW)
    start = -(np.int64(raw.ctypes.data) // raw.itemsize) % NARROW
    return raw[start : start + a * b * c * width].reshape((a, b, c, width))
