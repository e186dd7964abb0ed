"""A Python function that cannot be traced, made callable from the kernels."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from scanfit.formula.compile import Compiled, pointwise
from scanfit.formula.functions import NotCompilable, compile_function
from scanfit.optimize import jacobian
from scanfit.optimize.adapters import at_address
from scanfit.optimize.differences import CENTRAL_STEP
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError

_POINTER, _NUMBER = ctypes.c_void_p, ctypes.c_ssize_t
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, *[_POINTER] * 2, *[_NUMBER] * 3, *[_POINTER] * 3, _NUMBER)
_MOST_BEND = 1e-3  # of the change over a step; the error of a central difference is about its square
_LEAST_CHANGE = 1e-8  # of the values; a smaller change keeps fewer than eight digits
_MOST_BITS = 60
_view = lru_cache(maxsize=64)(at_address)  # a kernel passes the same few addresses again and again


def compile_python(
    function: Callable[..., Any], order: Sequence[int], n_inputs: int, n_parameters: int, n_free: int
) -> Compiled:
    """`order` has each argument's place among the inputs and then the parameters.

    The function is called on whole arrays, as SciPy would call it. Only one that takes nothing but single
    numbers is called point by point, and compiled if Numba can.
    """
    if _takes_arrays(getattr(function, "py_func", function), order, n_inputs):
        return relayed(function, order, n_inputs, n_parameters, n_free)
    places, count = np.array(order), len(order)

    def adapt(compiled: Any) -> Callable[..., None]:
        def point(variables: Floats, out: Floats) -> None:
            out[0] = compiled(*to_fixed_tuple(variables[places], count))

        return point

    try:
        return compile_function(function, adapt, n_inputs, n_parameters, 1, range(n_inputs, n_inputs + n_free))
    except NotCompilable:
        return relayed(np.vectorize(function, [float]), order, n_inputs, n_parameters, n_free)


def _takes_arrays(function: Callable[..., Any], order: Sequence[int], n_inputs: int) -> bool:
    try:
        with np.errstate(all="ignore"):
            function(*(np.arange(1.0, 9) if place < n_inputs else np.float64(1) for place in order))
    except Exception as error:  # other failures may be due to these made-up values
        return not (isinstance(error, TypeError) or "truth value" in str(error))
    return True


def order_for(wanted: Array) -> int:
    """An `order` for `formula.compile.evaluate` that lets a relay skip all slopes but these. Others take it as 1."""
    return 1 if len(wanted) > _MOST_BITS else 1 + 2 * sum(1 << a for a in np.flatnonzero(~wanted).tolist())


def relayed(
    function: Callable[..., Any], order: Sequence[int], n_inputs: int, n_parameters: int, n_free: int
) -> Compiled:
    recipe = relayed, (function, order, n_inputs, n_parameters, n_free)
    relay = Relay(function, order, n_inputs, n_parameters, n_free)
    return pointwise(relay, 1, [(0, n_inputs + a) for a in range(n_free)], recipe)


class Relay:
    """Calls the function from a kernel. Its first exception ends the calls, and is kept in `failure`."""

    def __init__(
        self, function: Callable[..., Any], order: Sequence[int], n_inputs: int, n_parameters: int, n_free: int
    ) -> None:
        self.failure: list[BaseException] = []
        self._function = function
        self._order = order
        self._n_inputs = n_inputs
        self._n_parameters = n_parameters
        self._n_free = n_free
        self._callback = _PROTOTYPE(self._evaluate)
        self.address = ctypes.cast(self._callback, _POINTER).value

    def _evaluate(
        self, _: int, inputs: int, stride: int, start: int, stop: int, given: int, values: int, slopes: int, order: int
    ) -> float:
        out = _view(values, stride)[start:stop]
        out[:] = np.nan
        if self.failure:
            return 0.0
        try:
            x = _view(inputs, self._n_inputs * stride).reshape(-1, stride)[:, start:stop]
            parameters = _view(given, self._n_parameters).copy()
            with np.errstate(all="ignore"):
                out[:] = self._call(x, parameters)
                if order:
                    rows = _view(slopes, self._n_free * stride).reshape(-1, stride)[:, start:stop]
                    size = float(out.dot(out))
                    for a in range(self._n_free):
                        if not order >> (a + 1) & 1:
                            rows[a] = self._slope(x, parameters, a, out, size) if size < math.inf else np.nan
        except BaseException as error:
            out[:] = np.nan
            self.failure.append(error)
        return 0.0

    def _call(self, x: Floats, parameters: Floats) -> Any:
        k = self._n_inputs  # the arrays are copies, which the function may change
        arguments = [x[place].copy() if place < k else parameters[place - k] for place in self._order]
        try:
            values = np.asarray(self._function(*arguments), float)
        except (ArithmeticError, ValueError) as error:  # how plain Python says that a value is not finite
            if isinstance(error, ArithmeticError) or "math domain" in str(error):
                return np.full(x.shape[1], np.nan)
            raise
        if values.shape == x.shape[1:]:
            return values
        if values.size != 1:
            raise InputError(f"The model's function gave values of shape {values.shape} for {x.shape[1]} points.")
        return np.full(x.shape[1], values.item())

    def _slope(self, x: Floats, parameters: Floats, a: int, values: Floats, size: float) -> Floats:
        """A plain central difference; or the slower kind that chooses its own step, where that will not do."""

        def moved(value: float) -> Any:
            own = parameters.copy()
            own[a] = value
            return self._call(x, own)

        at = float(parameters[a])
        step = CENTRAL_STEP * (abs(at) or 1.0)
        up, down = moved(at + step) - values, moved(at - step) - values
        change, bend = up - down, up + down
        squares = change.dot(change)
        if bend.dot(bend) <= _MOST_BEND**2 * squares and _LEAST_CHANGE**2 * size <= squares < math.inf:
            return change / (2 * step)  # type: ignore[no-any-return]
        return jacobian(lambda value: moved(value[0]), at)[:, 0]
