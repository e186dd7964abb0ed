"""Adaptive integration of a fitted model by LSODA, which shares nothing with the fit but the equations."""

import warnings
from collections.abc import Callable

import numpy as np

from scanfit.formula.compile import evaluate_all
from scanfit.ode.problem.model import Model
from scanfit.ode.solving.curves import Curves
from scanfit.runtime.arrays import Floats

_RELATIVE = 1e-11
_MOST_CALLS = 400_000


class _TooLong(Exception):
    pass


def lsoda(
    slope: Callable[[Floats, float], Floats],
    start: Floats,
    times: Floats,
    sizes: Floats,
    tolerance: float,
    band: int | None = None,
) -> tuple[Floats, Floats]:
    """The states at rising `times`, the first of which is the initial time; and the times of the integrator's steps.

    The states have shape (times, states), and are NaN from where the integration failed. `sizes` are
    their rough magnitudes, and `band` is the half-width of the Jacobian if it is banded.
    """
    from scipy.integrate import odeint

    visited = []

    def counted(x: Floats, t: float) -> Floats:
        visited.append(t)
        if len(visited) > _MOST_CALLS:
            raise _TooLong
        return slope(x, t)

    states = np.full((len(times), len(start)), np.nan)
    try:
        with warnings.catch_warnings(action="ignore"):
            found, report = odeint(
                counted,
                start,
                times,
                rtol=tolerance,
                atol=tolerance * 1e-4 * np.maximum(sizes, 1e-12 * sizes.max() or 1e-12),
                ml=band,
                mu=band,
                mxstep=50_000,
                hmax=np.ptp(times) / 200,  # or it might stride over a brief input
                tcrit=times[-1:],
                full_output=True,
            )
        reached = np.logical_and.accumulate(np.append(True, report["tcur"] >= times[1:] - 1e-9 * np.ptp(times)))
        states[reached] = found[reached]
    except _TooLong:
        pass
    return states, np.unique(visited)


def integrate(
    model: Model, free: Floats, experiment: int, times: Floats, sizes: Floats | None = None
) -> tuple[Floats, Floats]:
    """`lsoda` for an initial-value problem, with the states in shape (states, times)."""
    slots, start = model.slot_values(free, experiment), model.initial_states(free, experiment)
    if sizes is None:  # a first pass finds them
        rough = np.abs(integrate(model, free, experiment, times, np.full(len(start), np.abs(start).max() or 1.0))[0])
        sizes = np.where(np.isfinite(rough), rough, 0.0).max(axis=1)
    inputs, values, none = np.zeros((len(start) + 1, 1)), np.zeros((len(start), 1)), np.empty((0, 0))
    address = model.slope.pointwise.address

    def slope(x: Floats, t: float) -> Floats:
        inputs[:-1, 0], inputs[-1, 0] = x, t
        evaluate_all(address, inputs, slots, values, none)
        return values[:, 0]

    states, steps = lsoda(slope, start, times, sizes, _RELATIVE)
    return states.T, steps


def observe(model: Model, free: Floats, experiment: int, times: Floats, states: Floats) -> Floats:
    return model.observe(np.vstack([states, times]), model.slot_values(free, experiment))


def curves_of(model: Model, free: Floats, times: list[Floats]) -> Curves:
    """Each experiment at its times, which start at its initial time."""
    states = [integrate(model, free, e, own)[0] for e, own in enumerate(times)]
    observed = [observe(model, free, e, own, states[e]).T for e, own in enumerate(times)]
    experiment = np.repeat(np.arange(len(times)), list(map(len, times)))
    return Curves(experiment, np.concatenate(times), np.hstack(states).T.copy(), np.vstack(observed), None)
