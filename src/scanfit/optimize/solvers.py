"""The solvers, for a user's own function. They are compiled; the function need not be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanfit.optimize import adapters, direct, status
from scanfit.optimize.adapters import PythonFunction, differenced
from scanfit.optimize.bounds import Bounds, doubt_about, read_bounds, size_of
from scanfit.optimize.constraints import Limits, box
from scanfit.optimize.newton import METHODS, Rules
from scanfit.optimize.objective import Problem
from scanfit.optimize.roots import find_root
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, logger, unknown
from scanfit.runtime.pointers import Callback, Packed

Function = Callable[[Floats], Any]
_LOCAL_SIZE = 0.05  # of the bounds' widths: a box this small is likely to hold a single minimum
_ROUNDING = 1e-14  # of the terms of a residual, as some tens of operations leave it
_VANISHED = 1e-30  # of the first residuals, for a root at zero, where the terms vanish too
_LOCAL = {
    "none": direct.NO_LOCAL,
    "direct": direct.LOCAL_DIRECT,
    "steepest-descent": direct.STEEPEST_DESCENT,
    "quasi-newton": direct.QUASI_NEWTON,
}


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver ended.

    Attributes
    ----------
    x, value
        The point, and the function there; for `least_squares` and `solve`, the sum of squares.
    converged, status, message
        Whether it succeeded; which test ended it; and what that means, or what to change.
    iterations, evaluations
        Of the solver, and of the function.
    """

    x: Any
    value: float
    converged: bool
    status: str
    message: str
    iterations: int
    evaluations: int


def _solution(code: int, x: Any, value: float, iterations: int, function: PythonFunction) -> Solution:
    function.finish()
    return Solution(
        x=x,
        value=value,
        converged=code < status.SINGULAR,
        status=status.NAMES[code],
        message=status.STATUSES[status.NAMES[code]],
        iterations=iterations,
        evaluations=function.calls,
    )


def _noting(found: Solution, bounds: Bounds | None) -> Solution:
    if doubt := doubt_about(bounds, len(found.x)):
        logger.warning(doubt)
        return replace(found, message=f"{found.message} Warning: {doubt}")
    return found


def _start(x0: ArrayLike, bounds: Bounds | None) -> tuple[Floats, Limits]:
    x = np.array(x0, float, ndmin=1)
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise InputError("The start must be a vector of finite numbers.")
    lower, upper = read_bounds(bounds, len(x))
    return np.clip(x, lower, upper), box(lower, upper)


def _newton(
    callback: Callback, data: tuple[Any, ...], limits: Limits, x: Floats, method: str, most: int, typical: float
) -> tuple[int, float, int]:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    packed, rules = Packed(data), Rules(METHODS.index(method), int(most), 1e-17, 0.0, typical)
    return adapters.run_newton(Problem(callback.address(data), packed.address), limits, x, rules, np.empty((0, 0)))


def least_squares(
    residuals: Function,
    x0: ArrayLike,
    *,
    jacobian: Function | None = None,
    bounds: Bounds | None = None,
    method: str = "hook",
    max_iterations: int = 2000,
) -> Solution:
    """Minimise the sum of squares of `residuals(x)`.

    Parameters
    ----------
    jacobian
        Returns shape (residuals, variables). By default, finite differences.
    bounds
        (lower, upper), each a number or a vector; or a `scipy.optimize.Bounds`; or a (low, high) pair for
        each variable, with None for no bound. For two variables, two pairs could be read either way.
        They are taken as (lower, upper) if they can be, with a warning.
    method
        The trust regions "hook" and "dogleg"; "combined", which searches along a rejected hook
        step; "line-search"; the damping of "marquardt" or "levenberg"; or plain "gauss-newton".
    """
    x, limits = _start(x0, bounds)
    first = np.asarray(residuals(x.copy()), float).ravel()
    function = PythonFunction(residuals, len(x), len(first))
    given = jacobian and PythonFunction(lambda x: np.transpose(jacobian(x)), len(x), len(x) * len(first))
    own = differenced(function.problem, given.problem if given else None, limits, len(first))
    code, value, iterations = _newton(adapters.half_squares, own, limits, x, method, max_iterations, 0.0)
    if given:
        given.finish()
    adapters.differentiate(own, x)
    # Residuals that are zero but for rounding cannot be lowered, which is no failure.
    terms = np.linalg.norm(np.abs(x) @ np.abs(own.slopes))
    if math.sqrt(2 * value) <= _ROUNDING * terms + _VANISHED * np.linalg.norm(first):
        code = status.ABSOLUTE_FUNCTION
    return _noting(_solution(code, x, 2 * value, iterations, function), bounds)


def solve(
    function: Function,
    x0: ArrayLike,
    *,
    jacobian: Function | None = None,
    method: str = "line-search",
    max_iterations: int = 500,
) -> Solution:
    """Solve `function(x) = 0` by Newton's method, damped by a line search or as another `method` of `least_squares`
    does.
    """
    found = least_squares(function, x0, jacobian=jacobian, method=method, max_iterations=max_iterations)
    if found.converged and found.status not in ("absolute-function", "relative-step"):
        return replace(
            found,
            converged=False,
            message="This is a local minimum of the residuals, and not a root. Try another start.",
        )
    return found


def minimize(
    function: Function,
    x0: ArrayLike,
    *,
    gradient: Function | None = None,
    bounds: Bounds | None = None,
    method: str = "hook",
    max_iterations: int = 2000,
) -> Solution:
    """Find a local minimum by Newton's method, with a finite-difference Hessian and a modified Cholesky factorisation.

    The parameters are those of `least_squares`. Without a `gradient`, that too is by finite differences.
    """
    x, limits = _start(x0, bounds)
    plain, given = PythonFunction(function, len(x), 1), gradient and PythonFunction(gradient, len(x), len(x))
    inner = Packed(differenced(plain.problem, None, limits, 1))
    slope = given.problem if given else Problem(adapters.gradient_of.address(inner.value), inner.address)
    outer = differenced(slope, None, limits, len(x), adapters.CENTRAL_STEP if given else adapters.OUTER_STEP)
    first = float(np.asarray(function(x.copy())).item())
    code, value, iterations = _newton(
        adapters.with_hessian, (plain.problem, outer), limits, x, method, max_iterations, 1e-10 * abs(first)
    )
    if given:
        given.finish()
    return _noting(_solution(code, x, value, iterations, plain), bounds)


def root(function: Callable[[float], float], a: float, b: float | None = None) -> Solution:
    """A root between a and b; or, without b, one that is bracketed by searching outwards from a."""
    if not (math.isfinite(a) and (b is None or (math.isfinite(b) and b != a))):
        raise InputError("The ends of the bracket must be two different finite numbers.")
    own = PythonFunction(lambda x: function(float(x[0])), 1, 1)
    found = _solution(
        *(find_root(own.problem, float(a), a + (0.02 * abs(a) or 0.02) if b is None else float(b), b is None)), own
    )
    if found.status == "not-finite":
        return replace(
            found, message="No change of sign was found. Give two points at which the function has opposite signs."
        )
    return found


def direct_search(
    function: Function,
    bounds: Bounds,
    *,
    local: str = "quasi-newton",
    patience: int | None = None,
    max_evaluations: int = 1_000_000,
) -> Solution:
    """Search a box for its global minimum by DIRECT (Jones et al. 1993), with local steps in the small boxes.

    Parameters
    ----------
    bounds
        As for `least_squares`, and finite.
    local
        "quasi-newton", "steepest-descent", "direct" or "none".
    patience
        Stop after this many evaluations without an improvement; by default 1,000 for each variable.
    """
    if local not in _LOCAL:
        raise unknown("local method", local, _LOCAL)
    lower, upper = read_bounds(bounds, n := size_of(bounds))
    widths = upper - lower
    if not np.isfinite(widths).all():
        raise InputError("DIRECT needs finite bounds.")
    own = PythonFunction(lambda unit: function(lower + widths * unit), n, 1)
    data = Packed((own.problem, np.zeros(1)))
    domain = direct.Domain(np.array([[0.0, 1.0]]), np.zeros((1, n), np.int32), 1, 1, np.empty(0), -math.inf)
    settings = direct.Settings(
        local=_LOCAL[local],
        local_size=_LOCAL_SIZE,
        resolution=1e-6,
        patience=float(patience or 1000 * n),
        most_evaluations=float(max_evaluations),
        significant=1e-8,
        epsilon=1e-4,
        ratio=1.1,
        opening_share=1.0,
        restless=(math.inf, math.inf),
    )
    unit, tally = np.zeros(n), np.zeros(direct.TALLY_SIZE)
    problem = Problem(adapters.scalar.address(data.value), data.address)
    adapters.run_direct(problem, domain, settings, unit, tally, own.pulse)
    if local == "direct" and not tally[direct.EXHAUSTED]:  # those local steps stop early, so look closer at the best
        near = domain._replace(
            edges=np.clip(unit[:, None] + [-_LOCAL_SIZE, _LOCAL_SIZE], 0, 1), cells=np.arange(n, dtype=np.int32)[None]
        )
        adapters.run_direct(problem, near, settings._replace(local=direct.NO_LOCAL), unit, tally, own.pulse)
    code = status.ITERATION_LIMIT if tally[direct.EXHAUSTED] else status.RELATIVE_FUNCTION
    if not tally[direct.BEST] < math.inf:
        code = status.NOT_FINITE
    found = _solution(code, lower + widths * unit, float(tally[direct.BEST]), 0, own)
    if found.converged:
        found = replace(
            found, message="Nothing better was found for a long time. That is no proof that nothing better exists."
        )
    return _noting(found, bounds)


def jacobian(function: Function, x: ArrayLike) -> Floats:
    """The derivatives of a vector function by central differences, with shape (values, variables)."""
    at, limits = _start(x, None)
    m = np.size(function(at.copy()))
    own = PythonFunction(function, len(at), m)
    adapters.differentiate(work := differenced(own.problem, None, limits, m), at)
    own.finish()
    return work.slopes.T.copy()


def gradient(function: Function, x: ArrayLike) -> Floats:
    """The gradient of a scalar function by central differences."""
    return np.asarray(jacobian(function, x)[0])


def hessian(function: Function, x: ArrayLike) -> Floats:
    """The second derivatives of a scalar function by central differences."""
    at, limits = _start(x, None)
    own = PythonFunction(function, len(at), 1)
    inner = Packed(differenced(own.problem, None, limits, 1, adapters.OUTER_STEP))
    outer = differenced(
        Problem(adapters.gradient_of.address(inner.value), inner.address), None, limits, len(at), adapters.OUTER_STEP
    )
    adapters.differentiate(outer, at)
    own.finish()
    return np.asarray((outer.slopes + outer.slopes.T) / 2)
