"""Random free values, of the sizes that the data and the equations suggest."""

from typing import Any

import numpy as np

from scanfit.formula.parse import name_term
from scanfit.ode.homotopy.grid import data_times
from scanfit.ode.homotopy.starts import draw_between, within_bounds
from scanfit.ode.homotopy.surrogate import linear_values
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Quantity
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.switches import span_of
from scanfit.runtime.arrays import Floats

_STOCK = 256  # drawn at a time, since NumPy takes hardly longer for many than for one
_SPREAD = 0.5  # in decades, about a natural size
_OWN_LEVEL = 0.8  # the chance that a state is of the size of its own data, or of its initial value
_BALANCED = 0.6  # the share of starts whose rates are set by their terms in the equations
_FROM_PRIOR = 0.6
_STRAIGHT = 1e-6  # the relative bend below which an equation is linear in a parameter
_SLOWEST = 0.5  # turnovers in the span, for the slowest rate; the fastest has one in the shortest gap


class Draws:
    """A parameter is likely to be a pure number, a rate, a level, a time, or a rate for each unit of level.

    Where the equations are linear in it, more is known: its term should turn a state over in about the data's times.
    """

    def __init__(self, model: CompiledModel, data: Data, rng: np.random.Generator) -> None:
        self.model = model
        self.data = data
        self.rng = rng
        times = data_times(data)
        self.span = max(map(span_of, times))
        gaps = np.concatenate([np.diff(own[np.isfinite(own)]) for own in times])
        self.rates = _SLOWEST / self.span, 1 / min(np.quantile(gaps, 0.1) if len(gaps) else np.inf, self.span / 10)
        self.measured = [np.abs(np.nan_to_num(linear_values(data, j))) for j in range(len(data.observables))]
        given = [term.evaluate({}) for term in model.problem.initial.values() if term is not None and not term.names]
        levels = np.abs([*(own.max() for own in self.measured), *given])
        self.levels = levels[levels > 0] if levels.any() else np.ones(1)
        self.timing = {name for term in model.switches.watched.values() for name in term.names}
        self.timing |= {name for event in model.problem.events if event.time for name in event.time.names}
        self._stock = np.empty((0, len(model.names)))

    def __call__(self, count: int) -> Floats:
        if len(self._stock) < count:
            self._stock = self._drawn(max(count, _STOCK))
        drawn, self._stock = self._stock[:count], self._stock[count:]
        return drawn.copy()

    @np.errstate(all="ignore")
    def _drawn(self, count: int) -> Floats:
        model = self.model
        free = np.column_stack([self._value(name, count) for name in model.names])
        if model.problem.function is None:
            own = self.rng.random(count) < _BALANCED
            free[own] = self._balanced(free[own])
        return np.asarray(np.clip(free, model.limits.lower, model.limits.upper))

    def _scattered(self, values: Any, count: int, decades: float = _SPREAD) -> Floats:
        return np.asarray(values * 10 ** self.rng.normal(0, decades, count))

    def _own_data(self, state: str) -> int | None:
        """The observable that is the state itself, or its logarithm."""
        for j, entry in enumerate(self.data.observables.values()):
            if name_term(state) in (entry.term, entry.term.arguments[0] if entry.term.kind[:3] == "log" else None):
                return j
        return None

    def _value(self, name: str, count: int) -> Floats:
        rng, quantity = self.rng, self.model.free[name]
        if quantity.guess is not None:
            return draw_between(rng, *quantity.guess, count)
        if name in self.model.state_of:
            return self._initial(*self.model.state_of[name], quantity, count)
        level, rate = rng.choice(self.levels, count), draw_between(rng, *self.rates, count)
        natural = self._scattered(np.choose(rng.integers(4, size=count), [1.0, rate, level, rate / level]), count)
        if name.partition("[")[0] in self.timing:
            natural = np.where(rng.random(count) < _OWN_LEVEL, self.span * rng.random(count) ** 2, natural)
        values = within_bounds(rng, quantity, natural)
        if prior := quantity.prior:
            likely = prior.mode + prior.width * rng.standard_normal(count)
            values = np.where((rng.random(count) < _FROM_PRIOR) & (likely > quantity.low), likely, values)
        return values

    def _initial(self, e: int, i: int, quantity: Quantity, count: int) -> Floats:
        """Near the state's first measurement, if it has any."""
        rng, data = self.rng, self.data
        values = within_bounds(rng, quantity, rng.choice(self.levels, count) * 10 ** rng.uniform(-3, 0.3, count))
        j = self._own_data(self.model.states[i])
        if j is not None and (own := data.experiment[data.observable == j] == e).any():
            first = linear_values(data, j)[own][0]
            if not quantity.low < first < quantity.high or first == 0:
                first = np.clip(first, quantity.low, quantity.high) + self.measured[j].max() * 10 ** rng.uniform(
                    -4, -1, count
                )
            values = np.where(rng.random(count) < _OWN_LEVEL, self._scattered(first, count, 0.05), values)
        return values

    def _balanced(self, free: Floats) -> Floats:
        """Rescale each parameter in which the equations are linear, so that its largest term has a natural rate."""
        model, rng, count = self.model, self.rng, len(free)
        e = int(rng.integers(len(model.experiments)))
        start = self.data.initial_times[e]
        values = model.named(free[0], e, start + self.span * rng.random(count), np.zeros((len(model.states), count)))
        moved = {name: a for name, a in zip(model.slot_names, model.slots[e], strict=True) if a < len(model.names)}
        values |= {name: free[:, a] for name, a in moved.items()}
        for state, row in zip(model.states, model.start_of[e], strict=True):
            j = self._own_data(state)
            own = np.abs(model.starts[row].evaluate(values)) if j is None else self.measured[j].max()
            other = rng.choice(self.levels, count)
            values[state] = self._scattered(
                np.where((rng.random(count) < _OWN_LEVEL) & (own > 0), own, other), count, 0.2
            )
        for name, a in moved.items():
            quantity = model.free[model.names[a]]
            equations = {state: term for state, term in model.problem.equations.items() if name in term.names}
            if quantity.guess is not None or not equations:
                continue
            turnovers = []
            for state, term in equations.items():
                none, once, twice = (term.evaluate(values | {name: factor * free[:, a]}) for factor in (0, 1, 2))
                straight = np.abs(twice - 2 * once + none) <= _STRAIGHT * np.abs(once - none)
                turnovers.append(np.where(straight, np.abs(once - none) / values[state], np.nan))
            pick = np.max if rng.random() < 0.5 else np.min
            wanted = free[:, a] * draw_between(rng, *self.rates, count) / pick(turnovers, axis=0)
            free[:, a] = np.where(
                (wanted > quantity.low) & (wanted < quantity.high) & (wanted != 0), wanted, free[:, a]
            )
            values[name] = free[:, a]
        return free
