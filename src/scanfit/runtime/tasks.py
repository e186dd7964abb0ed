"""The one `prange` driver, and the compiled tasks that it runs."""

from collections.abc import Callable

import numpy as np
from numba import prange, types

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import driver, kernel
from scanfit.runtime.pointers import Callback, call

STOP, DONE = range(2)  # the entries of a pulse


def task(function: Callable[..., float]) -> Callback:
    """Make `function(data, number, pulse)` a task for `Workers.drive`.

    It must return 1.0, soon after `pulse[STOP]` is set, and may add its progress to `pulse[DONE]`.
    """
    return Callback(function, (types.intp, types.CPointer(types.int64)), allocates=True)


@driver
def run_tasks(address: int, data: int, finished: Floats, pulse: Ints) -> None:
    for number in prange(len(finished)):
        if pulse[STOP] == 0:
            finished[number] = call(address, data, (np.intp(number), pulse))


@kernel
def run_tasks_in_turn(address: int, data: int, finished: Floats, pulse: Ints) -> None:
    for number in range(len(finished)):
        finished[number] = call(address, data, (number, pulse))
