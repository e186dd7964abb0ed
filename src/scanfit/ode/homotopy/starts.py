"""Random individuals."""

import math

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.targets import data_curves
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Quantity
from scanfit.runtime.arrays import Floats

_WIDEST = (1e-6, 1e4)


def draw_between(rng: np.random.Generator, low: float, high: float, count: int) -> Floats:
    """On a logarithmic scale if the range has one sign, and evenly if not."""
    if low * high > 0:
        return np.asarray(low * (high / low) ** rng.random(count))
    return rng.uniform(low, high, count)


class Starts:
    """Draws free values from their guesses, or else over many scales; and states shaped like the data."""

    def __init__(self, grid: Grid, data: Data, system: System, rng: np.random.Generator) -> None:
        self.model, self.mesh, self.rng, self.curves = grid.model, system.mesh, rng, data_curves(grid, data)
        self.sizes = np.nanmax(np.abs(self.curves), axis=0)
        self.sizes[self.sizes == 0] = 1.0
        self.span, self.length = self.mesh.sizes[0], np.ptp(data.ends, axis=1).max()

    def __call__(self, count: int) -> Floats:
        rng, model = self.rng, self.model
        shapes = np.where(np.isnan(self.curves), 0.5, np.abs(self.curves) / self.sizes)
        mixtures = rng.dirichlet(np.full(shapes.shape[1] + 1, 0.5), (count, len(model.states)))
        states = np.einsum("kj,cij->cki", np.column_stack([shapes, np.ones(len(shapes))]), mixtures) + 1e-4
        for i, (name, state) in enumerate(model.problem.states.items()):
            level = rng.choice(self.sizes, count) * 10 ** rng.uniform(-1, 0.3, count)
            term = model.problem.initial[name]
            if term is not None and not term.names and term.evaluate({}) != 0:
                level = np.where(rng.random(count) < 0.7, term.evaluate({}), level)
            level = np.where(rng.random(count) < 0.15, 10 ** rng.uniform(-2, 1, count), level)
            level = (
                np.clip(level, state.low, state.high) if state.guess is None else draw_between(rng, *state.guess, count)
            )
            states[..., i] *= level[:, None]
        free = np.zeros((count, len(model.names)))
        for a, name in enumerate(model.names):
            if name in model.state_of:
                free[:, a] = states[:, self.mesh.first[model.state_of[name][0]], model.state_of[name][1]]
            else:
                free[:, a] = self._parameter(model.free[name], count)
        return np.hstack([np.clip(free, model.limits.lower, model.limits.upper), states.reshape(count, -1)])

    def _parameter(self, quantity: Quantity, count: int) -> Floats:
        rng, low, high = self.rng, quantity.low, quantity.high
        if quantity.guess is not None:
            return draw_between(rng, *quantity.guess, count)
        # A parameter is likely to be a pure number, a rate, a level, or a rate for each unit of level.
        size = rng.choice(self.sizes, count)
        natural = np.choose(
            rng.integers(4, size=count), [1.0, 3 / self.span, size, 3 / self.span / size]
        ) * 10 ** rng.normal(0, 0.7, count)
        if self.model.problem.derivatives:  # or a speed, or a diffusion coefficient
            transport = (self.length / 10) ** rng.integers(1, 3, count) / self.span * 10 ** rng.normal(0, 0.7, count)
            natural = np.where(rng.random(count) < 0.3, transport, natural)
        values = np.where(rng.random(count) < 0.75, natural, draw_between(rng, *_WIDEST, count))
        if math.isfinite(high - low):
            within = (low < values) & (values < high) & (rng.random(count) < 0.5)
            return np.where(within, values, draw_between(rng, low, high, count))
        if low >= 0 or high <= 0:
            return low + values if low >= 0 else high - values
        return np.where(rng.random(count) < 0.8, values, -values)
