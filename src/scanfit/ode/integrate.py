"""Adaptive integration of a fitted model by LSODA, which shares nothing with the fit but the equations."""

import warnings

import numpy as np

from scanfit.formula.compile import evaluate_all
from scanfit.ode.model import Model
from scanfit.runtime.arrays import Floats

_RELATIVE = 1e-11
_MOST_CALLS = 400_000


class _TooLong(Exception):
    pass


def integrate(
    model: Model, free: Floats, experiment: int, times: Floats, sizes: Floats | None = None
) -> tuple[Floats, Floats]:
    """The states at rising `times`, the first of which is the initial time; and the times of the integrator's own
    steps.

    The states have shape (states, times), and are NaN from where the integration failed. `sizes` are
    their rough magnitudes.
    """
    from scipy.integrate import odeint

    slots, start = model.slot_values(free, experiment), model.initial_states(free, experiment)
    if sizes is None:  # a first pass finds them
        rough = np.abs(integrate(model, free, experiment, times, np.full(len(start), np.abs(start).max() or 1.0))[0])
        sizes = np.where(np.isfinite(rough), rough, 0.0).max(axis=1)
    inputs, values, none = np.zeros((len(start) + 1, 1)), np.zeros((len(start), 1)), np.empty((0, 0))
    address, visited = model.slope.pointwise.address, []

    def slope(x: Floats, t: float) -> Floats:
        inputs[:-1, 0], inputs[-1, 0] = x, t
        evaluate_all(address, inputs, slots, values, none)
        visited.append(t)
        if len(visited) > _MOST_CALLS:
            raise _TooLong
        return values[:, 0]

    states = np.full((len(times), len(start)), np.nan)
    floor = _RELATIVE * 1e-4 * np.maximum(sizes, 1e-12 * sizes.max() or 1e-12)
    try:
        with warnings.catch_warnings(action="ignore"):
            # The limit on a step keeps it from striding over a brief input.
            found, report = odeint(
                slope,
                start,
                times,
                rtol=_RELATIVE,
                atol=floor,
                mxstep=50_000,
                hmax=np.ptp(times) / 200,
                tcrit=times[-1:],
                full_output=True,
            )
        reached = np.logical_and.accumulate(np.append(True, report["tcur"] >= times[1:] - 1e-9 * np.ptp(times)))
        states[reached] = found[reached]
    except _TooLong:
        pass
    return states.T, np.unique(visited)


def observe(model: Model, free: Floats, experiment: int, times: Floats, states: Floats) -> Floats:
    return model.observe(np.vstack([states, times]), model.slot_values(free, experiment))
