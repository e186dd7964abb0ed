"""Random individuals."""

import math
from collections.abc import Callable

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.targets import data_curves
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Quantity
from scanfit.runtime.arrays import Floats

# A start is a mixture of guesses at how models are usually written. Each chance is below 1, so that
# a model which is written otherwise still gets some starts that suit it.
_CONCENTRATION = 0.5  # of the mixture of shapes: below 1, a state mostly resembles one observable
_LEAST_SHAPE = 1e-4  # keeps a state off zero, where products of states have no slope
_LEVEL_DECADES = (-1, 0.3)  # a state is from a tenth to twice the size of an observable
_AT_INITIAL_VALUE = 0.7  # the chance that it is of the size of its given initial value instead
_UNRELATED, _UNRELATED_DECADES = 0.15, (-2, 1)  # or in units of its own, and so near 1
_NATURAL = 0.75  # the chance that a parameter is near a scale of the data
_NATURAL_SPREAD = 0.7  # in decades
_WIDEST = (1e-6, 1e4)  # its range otherwise
_TURNOVERS = 3  # an experiment tends to last a few time constants
_TRANSPORT = 0.3  # the chance that a parameter beside derivatives is a speed or a diffusion coefficient
_FEATURES = 10  # which then carries a tenth of the way across in the time of the experiment
_POSITIVE = 0.8  # the chance that a parameter without bounds is positive


def draw_between(rng: np.random.Generator, low: float, high: float, count: int) -> Floats:
    """On a logarithmic scale if the range has one sign, and evenly if not."""
    if low * high > 0:
        return np.asarray(low * (high / low) ** rng.random(count))
    return rng.uniform(low, high, count)


class Starts:
    """Draws free values from their guesses, or else over many scales; and states shaped like the data.

    `draw(count)`, if it is given, draws the parameters instead.
    """

    def __init__(
        self,
        grid: Grid,
        data: Data,
        system: System,
        rng: np.random.Generator,
        draw: Callable[[int], Floats] | None = None,
    ) -> None:
        self.draw = draw
        self.model = grid.model
        self.mesh = system.mesh
        self.rng = rng
        self.curves = data_curves(grid, data)
        self.sizes = np.nanmax(np.abs(self.curves), axis=0)
        self.sizes[self.sizes == 0] = 1.0
        self.span = self.mesh.sizes[0]
        self.length = np.ptp(data.ends, axis=1).max()

    def __call__(self, count: int) -> Floats:
        rng, model = self.rng, self.model
        shapes = np.where(np.isnan(self.curves), 0.5, np.abs(self.curves) / self.sizes)
        mixtures = rng.dirichlet(np.full(shapes.shape[1] + 1, _CONCENTRATION), (count, len(model.states)))
        states = np.einsum("kj,cij->cki", np.column_stack([shapes, np.ones(len(shapes))]), mixtures) + _LEAST_SHAPE
        for i, (name, state) in enumerate(model.problem.states.items()):
            level = rng.choice(self.sizes, count) * 10 ** rng.uniform(*_LEVEL_DECADES, count)
            term = model.problem.initial[name]
            if term is not None and not term.names and term.evaluate({}) != 0:
                level = np.where(rng.random(count) < _AT_INITIAL_VALUE, term.evaluate({}), level)
            level = np.where(rng.random(count) < _UNRELATED, 10 ** rng.uniform(*_UNRELATED_DECADES, count), level)
            if state.guess is None:
                level = np.clip(level, state.low, state.high)
            else:
                level = draw_between(rng, *state.guess, count)
            states[..., i] *= level[:, None]
        free = self.draw(count) if self.draw else np.zeros((count, len(model.names)))
        for a, name in enumerate(model.names):
            if name in model.state_of:
                e, i = model.state_of[name]
                free[:, a] = states[:, self.mesh.first[e], i]
            elif not self.draw:
                free[:, a] = self._parameter(model.free[name], count)
        return np.hstack([np.clip(free, model.limits.lower, model.limits.upper), states.reshape(count, -1)])

    def _parameter(self, quantity: Quantity, count: int) -> Floats:
        rng = self.rng
        if quantity.guess is not None:
            return draw_between(rng, *quantity.guess, count)
        # A parameter is likely to be a pure number, a rate, a level, or a rate for each unit of level.
        size = rng.choice(self.sizes, count)
        rate = _TURNOVERS / self.span
        natural = np.choose(rng.integers(4, size=count), [1.0, rate, size, rate / size])
        natural *= 10 ** rng.normal(0, _NATURAL_SPREAD, count)
        if self.model.problem.derivatives:  # or a speed, or a diffusion coefficient
            transport = (self.length / _FEATURES) ** rng.integers(1, 3, count) / self.span
            transport *= 10 ** rng.normal(0, _NATURAL_SPREAD, count)
            natural = np.where(rng.random(count) < _TRANSPORT, transport, natural)
        return within_bounds(rng, quantity, natural)


def within_bounds(rng: np.random.Generator, quantity: Quantity, natural: Floats) -> Floats:
    """Values for a parameter: mostly of these natural sizes, where its bounds allow."""
    low, high, count = quantity.low, quantity.high, len(natural)
    values = np.where(rng.random(count) < _NATURAL, natural, draw_between(rng, *_WIDEST, count))
    if math.isfinite(high - low):
        within = (low < values) & (values < high) & (rng.random(count) < 0.5)
        return np.where(within, values, draw_between(rng, low, high, count))
    if low >= 0 or high <= 0:
        return low + values if low >= 0 else high - values
    return np.where(rng.random(count) < _POSITIVE, values, -values)
