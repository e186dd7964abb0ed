"""A user's function as the solvers want it: with derivatives, by finite differences where none are given."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scanfit.optimize.constraints import Limits
from scanfit.optimize.differences import CENTRAL_STEP, derivative, vector_function
from scanfit.optimize.direct import Domain, Settings
from scanfit.optimize.direct import minimise as minimise_globally
from scanfit.optimize.newton import Rules, minimise
from scanfit.optimize.objective import Problem, objective_function
from scanfit.optimize.quadratic import new_model, smooth_function
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.jit import kernel, leaf
from scanfit.runtime.pointers import call, view

OUTER_STEP = 2e-4  # for the differences of differences
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def at_address(address: int, size: int) -> Floats:
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))


class PythonFunction:
    """Lets compiled code call `function(x)`. An exception ends the calls, and is raised by `finish`."""

    def __init__(self, function: Callable[[Floats], Any], n_inputs: int, n_outputs: int) -> None:
        self.calls, self.pulse = 0, np.zeros(2, np.int64)
        self._error: BaseException | None = None

        def relay(_: int, x: int, out: int) -> float:
            results = at_address(out, n_outputs)
            results[:] = np.nan
            try:
                if self._error is None:
                    self.calls += 1
                    with np.errstate(all="ignore"):
                        values = np.asarray(function(at_address(x, n_inputs).copy()), float).ravel()
                    if len(values) != n_outputs:
                        raise InputError(
                            f"The function returned {len(values)} values, where {n_outputs} were expected."
                        )
                    results[:] = values
            except (ArithmeticError, ValueError) as error:  # how plain Python says that a value is not finite
                if not isinstance(error, ArithmeticError) and "math domain" not in str(error):
                    self._error, self.pulse[0] = error, 1
            except BaseException as error:
                self._error, self.pulse[0] = error, 1
            return 0.0

        self._relay = _PROTOTYPE(relay)
        self.problem = Problem(ctypes.cast(self._relay, ctypes.c_void_p).value or 0, 0)

    def finish(self) -> None:
        if self._error is not None:
            raise self._error


class Differenced(NamedTuple):
    """A function of n variables to m values, its derivatives (address 0 if there are none), and room for them."""

    function: Problem
    given: Problem
    lower: Floats
    upper: Floats
    step: float
    values: Floats  # (2, m)
    slopes: Floats  # (n, m)


def differenced(
    function: Problem, given: Problem | None, limits: Limits, m: int, step: float = CENTRAL_STEP
) -> Differenced:
    return Differenced(
        function,
        given or Problem(0, 0),
        limits.lower,
        limits.upper,
        step,
        np.zeros((2, m)),
        np.zeros((len(limits.lower), m)),
    )


@leaf
def _differentiate(own: Differenced, x: Floats) -> None:
    call(own.function.address, own.function.data, (x, own.values[0]))
    if own.given.address:
        call(own.given.address, own.given.data, (x, own.slopes))
        return
    for i in range(len(x)):
        if own.lower[i] < own.upper[i]:
            derivative(
                own.function, x, i, own.lower[i], own.upper[i], own.step, own.values[0], own.slopes[i], own.values[1]
            )


@kernel
def differentiate(own: Differenced, x: Floats) -> None:
    _differentiate(own, x)


@vector_function
def gradient_of(data: Any, x: Any, out: Any) -> float:
    own: Differenced = data[0]
    _differentiate(own, view(x, len(own.lower)))
    for i in range(len(own.lower)):
        out[i] = own.slopes[i, 0]
    return 0.0


@smooth_function
def half_squares(data: Any, x: Any, slope: Any, curvature: Any) -> float:
    own: Differenced = data[0]
    n, value = len(own.lower), 0.0
    _differentiate(own, view(x, n))
    for i in range(n):
        slope[i] = 0.0
        for j in range(i + 1):
            curvature[i * n + j] = 0.0
    for k in range(own.values.shape[1]):
        value += 0.5 * own.values[0, k] ** 2
        for i in range(n):
            slope[i] += own.values[0, k] * own.slopes[i, k]
            for j in range(i + 1):
                curvature[i * n + j] += own.slopes[i, k] * own.slopes[j, k]
    return value


@smooth_function
def with_hessian(data: Any, x: Any, slope: Any, curvature: Any) -> float:
    """`data` is the function, and its gradient as a function to differentiate in turn."""
    plain, outer = data[0]
    n = len(outer.lower)
    call(plain.address, plain.data, (view(x, n), outer.values[1]))
    value = outer.values[1, 0]
    if not abs(value) < math.inf:
        return math.inf
    _differentiate(outer, view(x, n))
    for i in range(n):
        slope[i] = outer.values[0, i]
        for j in range(i + 1):
            curvature[i * n + j] = 0.5 * (outer.slopes[i, j] + outer.slopes[j, i])
    return float(value)


@objective_function
def scalar(data: Any, tag: int, x: Any, size: int) -> float:
    function, out = data[0]
    call(function.address, function.data, (view(x, size), out))
    return float(out[0])


@kernel
def run_newton(problem: Problem, limits: Limits, x: Floats, rules: Rules, log: Floats) -> tuple[int, float, int]:
    return minimise(new_model(problem, limits), x, rules, log)


@kernel
def run_direct(problem: Problem, domain: Domain, settings: Settings, x: Floats, tally: Floats, pulse: Ints) -> None:
    minimise_globally(problem, domain, settings, x, tally, pulse)
