"""How a solver calls the function that it minimises: through a pointer, so that it is compiled only once."""

from collections.abc import Callable
from typing import NamedTuple

from numba import types

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline
from scanfit.runtime.pointers import Callback, call


class Problem(NamedTuple):
    address: int  # of an `objective_function`
    data: int  # a pointer to the named tuple that it takes


def objective_function(function: Callable[..., float]) -> Callback:
    """Make `function(data, tag, x, size)` an objective.

    `x` is a pointer; the tag tells apart variants of one problem.
    """
    return Callback(function, (types.intp, types.CPointer(types.float64), types.intp), allocates=False)


@inline
def objective(problem: Problem, tag: int, x: Floats) -> float:
    return float(call(problem.address, problem.data, (tag, x, len(x))))
