"""A user's Python function, compiled to look like a formula, with finite differences for its derivatives."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from scanfit.formula.compile import SIGNATURE, Compiled, pointwise
from scanfit.formula.snapshot import snapshot
from scanfit.optimize.differences import CENTRAL_STEP, VECTOR_ARGUMENTS, derivative
from scanfit.optimize.objective import Problem
from scanfit.runtime.errors import InputError
from scanfit.runtime.jit import uncached_c_function
from scanfit.runtime.pointers import call, view

_MOST_KEPT = 32  # each holds a copy of the arrays that its function reads


class NotCompilable(InputError):
    pass


def compile_function(
    function: Callable[..., Any],
    adapt: Callable[[Any], Callable[..., None]],
    n_inputs: int,
    n_parameters: int,
    n_outputs: int,
    varying: Sequence[int],
) -> Compiled:
    """`adapt(compiled function)` gives `point(variables, out)`, where the variables are inputs and then parameters.

    The code is made once, and again only if a value that the function reads has changed.
    """
    key = snapshot(function), snapshot(adapt), n_inputs, n_parameters, n_outputs, tuple(varying)
    kept = _room_for(key)
    if not kept:
        kept.append(_compile(function, adapt, n_inputs, n_parameters, n_outputs, varying))
    return kept[0]


@lru_cache(maxsize=_MOST_KEPT)
def _room_for(key: Hashable) -> list[Compiled]:
    return []


def _compile(
    function: Callable[..., Any],
    adapt: Callable[[Any], Callable[..., None]],
    n_inputs: int,
    n_parameters: int,
    n_outputs: int,
    varying: Sequence[int],
) -> Compiled:
    size, slots = n_inputs + n_parameters, np.array(varying, np.int64)
    try:
        point = numba.njit(
            adapt(function if is_jitted(function) else numba.njit(function, error_model="numpy")),
            error_model="numpy",
        )

        def at_point(data: Any, x: Any, out: Any) -> float:
            results = view(out, n_outputs)
            try:
                point(view(x, size), results)
            except Exception:
                for row in range(n_outputs):
                    results[row] = math.nan
            return 0.0

        inner = uncached_c_function(at_point, types.float64(types.voidptr, *VECTOR_ARGUMENTS))
    except (NumbaError, TypeError) as error:
        cause = next((line for line in str(error).splitlines()[1:] if line.strip()), str(error)).strip()
        raise NotCompilable(f"Numba cannot compile the function {getattr(function, '__name__', '')}: {cause}") from None
    address = int(inner.address)

    def evaluate(
        data: Any,
        inputs: Any,
        stride: int,
        start: int,
        stop: int,
        parameters: Any,
        values: Any,
        slopes: Any,
        order: int,
    ) -> float:
        x, work = np.empty(size), np.empty((3, n_outputs))
        for i in range(n_parameters):
            x[n_inputs + i] = parameters[i]
        for k in range(start, stop):
            for i in range(n_inputs):
                x[i] = inputs[i * stride + k]
            call(address, 0, (x, work[0]))
            for row in range(n_outputs):
                values[row * stride + k] = work[0, row]
            for j in range(len(slots) if order else 0):
                derivative(
                    Problem(address, 0),
                    x,
                    slots[j],
                    -math.inf,
                    math.inf,
                    CENTRAL_STEP,
                    work[0],
                    work[1],
                    work[2],
                )
                for row in range(n_outputs):
                    slopes[(row * len(slots) + j) * stride + k] = work[1, row]
        return 0.0

    code = uncached_c_function(evaluate, SIGNATURE)
    code.inner = inner
    recipe = compile_function, (function, adapt, n_inputs, n_parameters, n_outputs, varying)
    return pointwise(code, n_outputs, [(row, slot) for row in range(n_outputs) for slot in varying], recipe)
