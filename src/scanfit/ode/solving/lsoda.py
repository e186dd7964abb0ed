"""SciPy's LSODA, made quiet and safe in concurrent threads."""

import inspect
import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.compiler.forks import fork_safe_lock

_MOST_CALLS = 400_000  # of the slope, which is a few seconds' work
_MOST_STEPS = 50_000  # between two of the times
_MOST_RADAU_CALLS = 30_000  # likewise a few seconds
_RADAU_LOOSER = 100  # its errors stay far below its tolerance
_LEAST_STEPS = 200  # over the whole span, or it might stride over a brief input
_NEAR_ZERO = 1e-4  # of a state's size: below this, the tolerance is absolute
_LEAST_SIZE = 1e-12  # of the largest state's, for one that seems to be zero
_ROUNDING = 1e-9  # of the span: a time that is missed by less has been reached

# Older releases of SciPy keep LSODA's state in globals. The slope needs the GIL, so taking turns costs little.
_TURN = fork_safe_lock(threading.Lock())


class _TooLong(Exception):
    pass


@cache
def _quiet_odeint() -> Callable[..., Any]:
    """A copy of `odeint` whose `warnings.warn` does nothing.

    A failure is expected here, and is read from the report. SciPy has no switch for its warning, and
    the filters of `warnings` belong to the whole process.
    """
    from scipy.integrate import odeint

    original = inspect.unwrap(odeint)
    names = original.__globals__ | {"warnings": SimpleNamespace(warn=lambda *_, **__: None)}
    quiet = FunctionType(original.__code__, names, argdefs=original.__defaults__, closure=original.__closure__)
    quiet.__kwdefaults__ = original.__kwdefaults__
    return quiet


@np.errstate(all="ignore")
def lsoda(
    slope: Callable[[Floats, float], Floats],
    start: Floats,
    times: Floats,
    sizes: Floats,
    tolerance: float,
    band: int | None = None,
    span: float | None = None,
) -> tuple[Floats, Floats]:
    """The states at rising `times`, the first of which is the initial time; and the times of the integrator's steps.

    The states have shape (times, states), and are NaN from where the integration failed. `sizes` are
    their rough magnitudes, and `band` is the half-width of the Jacobian if it is banded. Where the
    times are a part of a longer `span`, that limits the steps.
    """
    visited = []

    def counted(x: Floats, t: float) -> Floats:
        visited.append(t)
        if len(visited) > _MOST_CALLS:
            raise _TooLong
        return slope(x, t)

    odeint = _quiet_odeint()
    slope(start, times[0])  # whatever has to be compiled is compiled before the lock is taken
    states = np.full((len(times), len(start)), np.nan)
    try:
        with _TURN:
            found, report = odeint(
                counted,
                start,
                times,
                rtol=tolerance,
                atol=_absolute(tolerance, sizes),
                ml=band,
                mu=band,
                mxstep=_MOST_STEPS,
                hmax=(span or np.ptp(times)) / _LEAST_STEPS,
                tcrit=times[-1:],
                full_output=True,
            )
    except _TooLong:
        return states, np.unique(visited)
    reached = np.logical_and.accumulate(np.append(True, report["tcur"] >= times[1:] - _ROUNDING * np.ptp(times)))
    states[reached] = found[reached]
    return states, np.unique(visited)


@np.errstate(all="ignore")
def lsoda_or_radau(
    slope: Callable[[Floats, float], Floats], start: Floats, times: Floats, sizes: Floats, tolerance: float, span: float
) -> Floats:
    """From near a steady state, LSODA may never notice that a model is stiff. If it runs out of steps, Radau tries."""
    states, steps = lsoda(slope, start, times, sizes, tolerance, span=span)
    if np.isfinite(states).all() or len(steps) < _MOST_STEPS / 2:
        return states
    from scipy.integrate import solve_ivp

    calls = itertools.count()

    def counted(t: float, x: Floats) -> Floats:
        value = slope(x, t).copy()
        if next(calls) > _MOST_RADAU_CALLS or not np.isfinite(value).all():
            raise _TooLong
        return value

    with suppress(_TooLong):
        relative, absolute = _RADAU_LOOSER * tolerance, _RADAU_LOOSER * _absolute(tolerance, sizes)
        found = solve_ivp(counted, times[[0, -1]], start, "Radau", times, rtol=relative, atol=absolute)
        if found.success:
            return np.asarray(found.y.T)
    return states


def _absolute(tolerance: float, sizes: Floats) -> Floats:
    return tolerance * _NEAR_ZERO * np.maximum(sizes, _LEAST_SIZE * sizes.max() or _LEAST_SIZE)
