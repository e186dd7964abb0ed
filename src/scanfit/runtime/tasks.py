"""The one `prange` driver, and the compiled tasks that it runs."""

from collections.abc import Callable
from typing import Any

from numba import prange, types
from numba.extending import intrinsic

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import driver, kernel
from scanfit.runtime.pointers import Callback, call

STOP, DONE = range(2)  # the entries of a pulse


def task(function: Callable[..., float]) -> Callback:
    """Make `function(data, number, pulse)` a task for `Workers.drive`.

    It must return 1.0, soon after `pulse[STOP]` is set, and may add its progress to `pulse[DONE]`.
    """
    return Callback(function, (types.intp, types.CPointer(types.int64)), allocates=True)


@intrinsic
def _claim(_: Any, counter: Any) -> Any:
    """Add 1 to `counter[0]` atomically, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", first, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@kernel
def take_tasks(address: int, data: int, finished: Floats, pulse: Ints, claimed: Ints) -> None:
    """Take the next task that no thread has claimed, until none is left."""
    number = _claim(claimed)
    while number < len(finished) and pulse[STOP] == 0:
        finished[number] = call(address, data, (number, pulse))
        number = _claim(claimed)


@driver
def run_tasks(address: int, data: int, finished: Floats, pulse: Ints, threads: int, claimed: Ints) -> None:
    """Each thread takes the next task as it comes free. OpenMP would deal them out in advance, whatever they cost."""
    for _ in prange(threads):
        take_tasks(address, data, finished, pulse, claimed)
