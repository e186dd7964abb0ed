"""Profile-likelihood intervals: how far each value can go, with the others refitted, before the fit is clearly worse.

The rise is twice the loss of log-likelihood. Its root is straight in the value where the model is linear, and so
guides the steps (Bates and Watts 1988). Each side of each value is one walk, and the walks' fits run side by side.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from scanfit.io.store import axes
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.optimize.constraints import Limits
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.workers import Workers

LEVEL = 0.95
CLOSED, OPEN, LOST = range(3)  # how a walk ends: at the threshold; below it, however far; or where no fit succeeds

_POINTS_PER_SIDE = 4  # that a walk aims at on its way to the threshold
_MOST_POINTS = 90
_MOST_GROWTH = 3.0  # of a step over the last, and the most by which a step shrinks a value that cannot pass zero
_FLAT, _FLAT_GROWTH = 0.05, 20.0  # the same, while the root of the rise is below this
_FAR = 1e8  # times the value, its error or 1: an end that is not found so far out is open
_NEARLY_ZERO = 1e-8  # of the value or of 1: the last stop before a bound of zero
_FIRST_STEP = 0.1  # of the value, or absolutely at zero, where there is no error to go by
_ON_THRESHOLD = 2e-3  # of the root of the rise, which places an end to a thousandth of its distance
_NARROW = 1e-4  # of the distance from the fit: a bracket that is narrower holds a jump
_MARGIN = 0.02  # of a bracket, which a new point keeps from its ends
_BETTER = 0.02  # a rise below minus this is a better fit, and not the error of the fits
_MOST_RIVALS = 4  # other optima from which an end is tried again


@dataclass(frozen=True, kw_only=True, eq=False)
class Profiles:
    """95% intervals, with NaN for a value that was not profiled; and the points that were fitted to find them.

    An end that is `open` is the value's bound, which may be infinite: the fit is not clearly worse even there. One that
    is `lost` is as far as the fits succeeded. `rise` is twice the loss of log-likelihood where the value numbered
    `parameter` is held at `at`. `better` holds all the values of a better fit, if one turned up.
    """

    intervals: Floats = axes("parameter", "low, high")
    open: Array = axes("parameter", "low, high")
    lost: Array = axes("parameter", "low, high")
    threshold: float
    parameter: Ints = axes("point")
    at: Floats = axes("point")
    rise: Floats = axes("point")
    better: Floats | None = axes("parameter")


def threshold_of(n: int, df: float) -> float:
    """The rise at an interval's ends, where the size of the noise is estimated from `n` values with `df` left over.

    This is exact for a linear model with normal noise. With infinite `df` the noise is known, and it is 3.84.
    """
    from scipy.special import ndtri, stdtrit

    tail = (1 + LEVEL) / 2
    return float(ndtri(tail) ** 2 if df == math.inf else n * np.log1p(stdtrit(df, tail) ** 2 / df))


class _Point(NamedTuple):
    values: Floats
    rise: float

    @property
    def root(self) -> float:
        return math.sqrt(max(self.rise, 0.0))


# A walk yields starts, in all of which its value is held alike, and is sent the best fit from them.
_Steps: TypeAlias = Generator[Floats, _Point, tuple[float, int]]


@dataclass(frozen=True, kw_only=True)
class Profiler:
    """`errors` set the first steps, and may be NaN. `rivals` are other optima."""

    likelihood: Likelihood
    best: Floats
    objective: float
    errors: Floats
    rivals: Floats
    threshold: float

    def profiles(self, chosen: Sequence[int], workers: Workers) -> Profiles:
        sides = [(index, direction) for index in chosen for direction in (-1, 1)]

        def walk(span: range) -> Outcome:
            return self._walk_together([sides[number] for number in span], workers)

        with workers.stage("Profiles", len(sides)):
            ends, outcomes, at, rise, lowest = workers.collect(walk, len(sides))
        intervals, how = np.full((len(self.best), 2), np.nan), np.full((len(self.best), 2), CLOSED)
        intervals[chosen], how[chosen] = ends.reshape(-1, 2), outcomes.reshape(-1, 2)
        fitted = np.isfinite(rise)
        parameter = np.repeat(chosen, 2)[np.nonzero(fitted)[0]]
        order = np.lexsort((at[fitted], parameter))
        better = None
        if rise[fitted].min() < -_BETTER:
            better = self.likelihood.fit(lowest[np.nanmin(rise, axis=1).argmin()], workers).values[0]
        return Profiles(
            intervals=intervals,
            open=how == OPEN,
            lost=how == LOST,
            threshold=self.threshold,
            parameter=parameter[order],
            at=at[fitted][order],
            rise=rise[fitted][order],
            better=better,
        )

    def _walk_together(self, sides: Sequence[tuple[int, int]], workers: Workers) -> Outcome:
        """For each side: its end and how that came about, its points, and the values of its lowest one."""
        ends, outcomes = np.zeros(len(sides)), np.zeros(len(sides), np.int64)
        points = [[_Point(self.best, 0.0)] for _ in sides]
        walks = [_Walk(self, *side).steps() for side in sides]
        waiting: dict[int, Floats] = {}

        def go_on(number: int, point: _Point | None) -> None:
            try:
                waiting[number] = walks[number].send(point)  # type: ignore[arg-type]
            except StopIteration as stop:
                ends[number], outcomes[number] = stop.value

        for number in range(len(sides)):
            go_on(number, None)
        while waiting:
            owner = np.repeat(list(waiting), [len(starts) for starts in waiting.values()])
            starts = np.vstack(list(waiting.values()))
            held = np.array([sides[number][0] for number in owner])[:, None] == np.arange(len(self.best))
            fits = self.likelihood.fit(starts, workers, held)
            with np.errstate(invalid="ignore"):
                rises = 2 * self.likelihood.units(fits.objective, self.objective)
            rises = np.where(np.isfinite(rises), rises, np.inf)
            values = np.where(held | np.isinf(rises)[:, None], starts, fits.values)
            waiting.clear()
            for number in np.unique(owner):
                row = np.flatnonzero(owner == number)[rises[owner == number].argmin()]
                points[number].append(_Point(values[row], float(rises[row])))
                go_on(number, points[number][-1])
        at, rise = np.full((2, len(sides), _MOST_POINTS + 2), np.nan)
        for number, own in enumerate(points):
            by_value = {point.values[sides[number][0]]: point.rise for point in sorted(own, key=lambda p: -p.rise)}
            at[number, : len(by_value)], rise[number, : len(by_value)] = list(by_value), list(by_value.values())
        return ends, outcomes, at, rise, np.array([min(own, key=lambda point: point.rise).values for own in points])


class _Walk:
    """One value, from the best fit in one direction."""

    def __init__(self, profiler: Profiler, index: int, direction: int) -> None:
        self._profiler = profiler
        self._index = index
        self._direction = direction
        self._limits = profiler.likelihood.model.limits
        self._origin = float(profiler.best[index])
        self._bound = _farthest(self._limits, index, direction)
        self._target = math.sqrt(profiler.threshold)
        self._asked = 0
        error = float(profiler.errors[index])
        self._unit = error if 0 < error < math.inf else _FIRST_STEP * (abs(self._origin) or 1.0)

    def _distance(self, point: _Point) -> float:
        return abs(float(point.values[self._index]) - self._origin)

    def steps(self) -> _Steps:
        before = inside = _Point(self._profiler.best, 0.0)
        aim = self._target / _POINTS_PER_SIDE
        step = aim * self._unit
        while self._asked < _MOST_POINTS:
            here = float(inside.values[self._index])
            far = self._distance(inside) > _FAR * max(abs(self._origin), self._unit, 1) and math.isinf(self._bound)
            if self._direction * (self._bound - here) <= 0 or far:
                return self._bound, OPEN
            point = yield self._starts(self._ahead(here, step, _growth(inside)), inside, before)
            if point.rise == math.inf and point.values[self._index] == self._bound == 0:
                return self._bound, OPEN  # the model is not defined at zero itself
            if point.root > self._target:
                inside, point, end = yield from self._close_in(inside, point)
                if end is not None:
                    return end
            taken = abs(float(point.values[self._index] - inside.values[self._index])) or step
            step = taken * aim / max(point.root - inside.root, aim / _growth(point))
            before, inside = inside, point
        return float(inside.values[self._index]), LOST

    def _ahead(self, here: float, step: float, growth: float) -> float:
        """A bound of zero is neared by factors, since what happens over the last decades may decide."""
        value = here + self._direction * step
        toward_zero = self._direction * here < 0 and self._bound * here >= 0
        if toward_zero and abs(here) > _NEARLY_ZERO * min(abs(self._origin), 1):
            value = math.copysign(max(abs(here) - step, abs(here) / growth), here)
        elif toward_zero:
            return self._bound
        return min(value, self._bound) if self._direction > 0 else max(value, self._bound)

    def _close_in(
        self, inside: _Point, outside: _Point
    ) -> Generator[Floats, _Point, tuple[_Point, _Point, tuple[float, int] | None]]:
        """The end that lies between two points; or if a better start brings the outer one in, that point."""
        index, target = self._index, self._target
        sides: list[bool] = []
        while self._asked < _MOST_POINTS:
            low, high = float(inside.values[index]), float(outside.values[index])
            share = (target - inside.root) / (outside.root - inside.root)
            on_it = min(target - inside.root, outside.root - target) < _ON_THRESHOLD
            if on_it or abs(high - low) <= _NARROW * min(self._distance(outside), max(abs(low), abs(high))):
                value = low + share * (high - low) if on_it else high
                rivals = [inside.values, self._profiler.best, *self._profiler.rivals[:_MOST_RIVALS]]
                again = yield self._held_at(value, rivals)
                if again.root < target - 10 * _ON_THRESHOLD:
                    return inside, again, None
                return inside, outside, (value, CLOSED if on_it or again.rise < math.inf else LOST)
            decades = low * high > 0 and not 1 / _MOST_GROWTH < low / high < _MOST_GROWTH
            stuck = decades or high == 0 or outside.rise == math.inf or sides[-2:] in ([True, True], [False, False])
            value = _middle(low, high) if stuck else low + min(max(share, _MARGIN), 1 - _MARGIN) * (high - low)
            point = yield self._starts(value, inside, outside if outside.rise < math.inf else inside)
            sides = [] if stuck else [*sides, point.root > target]
            inside, outside = (inside, point) if point.root > target else (point, outside)
        return inside, outside, (float(inside.values[index]), LOST)

    def _starts(self, value: float, near: _Point, other: _Point) -> Floats:
        """The nearest fit as it is; and the line through it and another, in logarithms where the values allow."""
        a, b, index = near.values, other.values, self._index
        if a[index] == b[index]:
            return self._held_at(value, [a])
        with np.errstate(all="ignore"):
            straight = a + (value - a[index]) / (b[index] - a[index]) * (b - a)
            curved = a * (b / a) ** (np.log(value / a[index]) / np.log(b[index] / a[index]))
        one_sign = (self._limits.lower >= 0) | (self._limits.upper <= 0)
        line = np.where(one_sign & one_sign[index] & np.isfinite(curved) & (curved != 0), curved, straight)
        return self._held_at(value, [a, line])

    def _held_at(self, value: float, starts: Sequence[Floats]) -> Floats:
        self._asked += 1
        rows = np.clip(starts, self._limits.lower, self._limits.upper)
        rows[:, self._index] = value
        return np.array([_allowed(self._limits, row, self._index) for row in rows])


def _growth(point: _Point) -> float:
    return _FLAT_GROWTH if point.root < _FLAT else _MOST_GROWTH


def _middle(a: float, b: float) -> float:
    """In logarithms, where the two have one sign; and near the second, if that is zero."""
    if b == 0:
        return a / _FLAT_GROWTH
    return math.copysign(math.sqrt(a * b), a) if a * b > 0 else (a + b) / 2


def _farthest(limits: Limits, index: int, direction: int) -> float:
    """How far the bounds and the inequalities let one value go."""
    bound = float((limits.upper if direction > 0 else limits.lower)[index])
    if not limits.normals[:, index].any():
        return bound
    from scipy.optimize import linprog

    costs = -direction * np.eye(len(limits.lower))[index]
    found = linprog(costs, limits.normals, limits.offsets, bounds=np.column_stack([limits.lower, limits.upper]))
    return float(found.x[index]) if found.success else bound


def _allowed(limits: Limits, start: Floats, index: int) -> Floats:
    """The nearest values that meet the inequalities, with one of them held."""
    excess = limits.normals @ start - limits.offsets
    if (excess <= 0).all():
        return start
    from scipy.optimize import linprog

    room = np.array([limits.upper - start, start - limits.lower])  # to move up, and to move down
    room[:, index] = 0
    bounds = np.column_stack([np.zeros(room.size), room.ravel()])
    found = linprog(np.ones(room.size), np.hstack([limits.normals, -limits.normals]), -excess, bounds=bounds)
    return start + np.subtract(*found.x.reshape(2, -1)) if found.success else start
