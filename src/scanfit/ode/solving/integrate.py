"""Adaptive integration of a fitted model by LSODA, which shares nothing with the fit but the equations."""

import numpy as np

from scanfit.formula.compile import evaluate_all
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.lsoda import lsoda
from scanfit.runtime.arrays import Floats

_RELATIVE = 1e-11  # far below the disagreement that a fit is allowed


def integrate(
    model: CompiledModel, free: Floats, experiment: int, times: Floats, sizes: Floats | None = None
) -> tuple[Floats, Floats]:
    """`lsoda` for an initial-value problem, with the states in shape (states, times)."""
    slots = model.slot_values(free, experiment)
    start = model.initial_states(free, experiment)
    if sizes is None:  # a first pass finds them
        rough = np.abs(integrate(model, free, experiment, times, np.full(len(start), np.abs(start).max() or 1.0))[0])
        sizes = np.where(np.isfinite(rough), rough, 0.0).max(axis=1)
    inputs = np.zeros((len(start) + 1, 1))
    values = np.zeros((len(start), 1))
    none = np.empty((0, 0))
    address = model.slope.pointwise.address

    def slope(x: Floats, t: float) -> Floats:
        inputs[:-1, 0], inputs[-1, 0] = x, t
        evaluate_all(address, inputs, slots, values, none)
        return values[:, 0]

    states, steps = lsoda(slope, start, times, sizes, _RELATIVE)
    return states.T, steps


def observe(model: CompiledModel, free: Floats, experiment: int, times: Floats, states: Floats) -> Floats:
    return model.observe(np.vstack([states, times]), model.slot_values(free, experiment))


def curves_of(model: CompiledModel, free: Floats, times: list[Floats]) -> Curves:
    """Each experiment at its times, which start at its initial time."""
    states = [integrate(model, free, e, own)[0] for e, own in enumerate(times)]
    observed = [observe(model, free, e, own, states[e]).T for e, own in enumerate(times)]
    experiment = np.repeat(np.arange(len(times)), list(map(len, times)))
    return Curves(
        experiment=experiment,
        times=np.concatenate(times),
        states=np.hstack(states).T.copy(),
        observed=np.vstack(observed),
        positions=None,
    )
