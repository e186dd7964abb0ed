"""Draws that put each part of a formula to work within the data.

A part does something only where it is neither negligible nor saturated: the argument of `exp` changes
by about 1, the terms of a sum are alike in size, `x - m` passes through zero. The formula is walked from
the top, each part is handed such a goal at a random site, and one of its parameters is solved for.
So `1/(1 + exp(-(x - m)/s))`, `logistic(a + b*x)` and `1/(1 + b*exp(-c*x))` all get the same curves.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from scanfit.curve.model import WAVES
from scanfit.curve.search.chance import Chance, Site
from scanfit.formula.parse import Term
from scanfit.runtime.arrays import Floats

_SUMS = ("+", "-")
_LOGARITHMS = ("log", "log2", "log10")
_SLACK = 0.4  # decades by which a draw may miss its goal
_EXPONENTS = 0.6  # decades on either side of 1
_INVERSES: dict[str, Callable[[Any], Any]] = {
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.square,
    "exp": lambda value: np.log(np.abs(value)),
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda value: 10.0**value,
}


class _Offsets(NamedTuple):
    """The relative chances of what a sum's constant does."""

    crossing: float  # makes the sum zero at the site, as in x - m
    balancing: float  # equals the rest there, as in km + x
    above: float  # keeps the sum just above zero over all the data
    below: float


_ANYWHERE = _Offsets(crossing=16, balancing=2, above=1, below=1)
_DIVISOR = _Offsets(crossing=1, balancing=9, above=8, below=2)
_UNDER_ROOT = _Offsets(crossing=0, balancing=2, above=3, below=0)


class _Goal(NamedTuple):
    size: Any = None  # that the part should have near the site; None if any will do
    change: bool = False  # whether that is instead the size of its change from the site to there
    centre: Any = 0.0  # its value at the site, if it has a constant to set that
    offsets: _Offsets = _ANYWHERE


def summands(term: Term, sign: float = 1.0) -> Iterator[tuple[Term, float]]:
    if term.kind in _SUMS:
        yield from summands(term.arguments[0], sign)
        yield from summands(term.arguments[1], sign if term.kind == "+" else -sign)
    else:
        yield term, sign


class FormulaDraw:
    """`values` has a draw for each parameter, which stands unless the walk finds a better use for it.

    Those that are `unset` may be changed, once. The `linear` ones will be solved for, and so meet any goal.
    """

    def __init__(
        self,
        predictors: Sequence[str],
        values: Mapping[str, Any],
        unset: Collection[str],
        linear: Collection[str],
        chance: Chance,
    ) -> None:
        self.values = dict(values)
        self._predictors = predictors
        self._unset = set(unset)
        self._linear = set(linear)
        self._chance = chance

    def walk(self, curve: Term) -> None:
        self._visit(curve, _Goal(np.abs(self._chance.level())), self._chance.site())

    def _open(self, term: Term) -> bool:
        return not self._unset.isdisjoint(term.names)

    def _varies(self, term: Term) -> bool:
        return any(name in self._predictors for name in term.names)

    def _value(self, term: Term, inputs: Any = ()) -> Any:
        """Whatever a value rests on can no longer be changed."""
        self._unset.difference_update(term.names)
        return term.evaluate(self.values | dict(zip(self._predictors, inputs, strict=False)))

    def _sites(self, first: Site) -> Iterator[Site]:
        """Parts that stand side by side, such as peaks, each have a site of their own."""
        yield first
        while True:
            yield self._chance.site()

    def _visit(self, term: Term, goal: _Goal, site: Site) -> None:
        if not (self._open(term) and self._varies(term)):
            return
        first = term.arguments[0]
        if term.kind in _SUMS:
            self._sum(list(summands(term)), goal, site)
        elif term.kind in ("min", "max"):  # the arguments should cross
            self._sum([*summands(first), *summands(term.arguments[1], -1.0)], _Goal(), site)
        elif term.kind == "^" and self._varies(term.arguments[1]):
            self._exponential(term, site)
        elif term.kind in ("*", "/", "^", "neg", "sqrt", "abs"):
            self._product(term, goal, site)
        elif term.kind in WAVES:
            i = next(i for i, name in enumerate(self._predictors) if name in first.names)
            turn = self._chance.frequency(i) * np.abs(site.near[i] - site.at[i])
            self._visit(first, _Goal(turn, change=True), site)
        elif term.kind in (*_LOGARITHMS, "log1p"):
            self._visit(first, _Goal(None if first.kind in _SUMS else 1.0, offsets=_UNDER_ROOT), site)
        elif term.kind in ("step", "sign", "where"):
            for argument in term.arguments:
                self._visit(argument, _Goal(), site)
        else:
            centre = np.log(goal.size) if term.kind == "exp" and goal.size is not None else 0.0
            self._visit(first, _Goal(self._chance.factor(_SLACK), change=True, centre=centre), site)

    def _exponential(self, term: Term, site: Site) -> None:
        base, exponent = term.arguments
        size = self._chance.factor(_SLACK)
        if self._open(base) and not self._varies(base):  # as in b^x
            self._visit(exponent, _Goal(), site)
            change = self._value(exponent, site.near) - self._value(exponent, site.at)
            self._solve(base, np.exp(size / change))
            return
        self._visit(base, _Goal(offsets=_UNDER_ROOT), site)
        self._visit(exponent, _Goal(size / np.abs(np.log(self._value(base, site.near))), change=True), site)

    def _factors(self, term: Term, power: Any) -> Iterator[tuple[Term, Any]]:
        """Signs are left out."""
        if term.kind in ("*", "/"):
            yield from self._factors(term.arguments[0], power)
            yield from self._factors(term.arguments[1], power if term.kind == "*" else -power)
        elif term.kind in ("neg", "abs", "sqrt"):
            yield from self._factors(term.arguments[0], power / 2 if term.kind == "sqrt" else power)
        elif term.kind == "^" and term.arguments[0].names and not self._varies(term.arguments[1]):
            yield from self._factors(term.arguments[0], power * self._exponent(term.arguments[1]))
        else:
            yield term, power

    def _exponent(self, term: Term) -> Any:
        for name in term.names:
            if name in self._unset:
                self.values[name] = self._chance.sign() * self._chance.factor(_EXPONENTS)
        return self._value(term)

    def _product(self, term: Term, goal: _Goal, site: Site) -> None:
        factors = list(self._factors(term, 1.0))
        free = not self._linear.isdisjoint(name for part, _ in factors if not self._varies(part) for name in part.names)
        scaled = free or any(self._open(part) and not self._varies(part) for part, _ in factors)
        # Functions come first: they settle the parameters that they share with the plainer factors.
        varying = sorted((own for own in factors if self._varies(own[0])), key=lambda own: own[0].kind in _SUMS)
        sites = self._sites(site)
        for part, power in varying:
            if not self._open(part):
                continue
            own = _Goal(offsets=_offsets_under(power, goal))
            rest = [other for other in factors if other[0] is not part]
            if goal.size is not None and not scaled and not any(self._open(other) for other, _ in rest):
                size = (goal.size / self._size(rest, site.near)) ** (1 / power)
                own = own._replace(size=size, change=goal.change, centre=goal.centre if np.all(power == 1) else 0.0)
            self._visit(part, own, next(sites))
        scalars = [own for own in factors if self._open(own[0]) and not self._varies(own[0])]
        if goal.size is None or free or not scalars:
            return
        part, power = scalars[-1]
        power = sum(own for other, own in factors if other == part)
        rest = [other for other in factors if other[0] != part]
        size = self._size(rest, site.near)
        if goal.change:
            size = np.abs(size - self._size(rest, site.at) * self._crosses(rest, site))
        sign = np.where(power % 2 == 1, self._chance.sign(), 1.0)
        self._solve(part, sign * (goal.size / size) ** (1 / power))

    def _size(self, factors: list[tuple[Term, Any]], inputs: Floats) -> Any:
        size: Any = 1.0
        for part, power in factors:
            size = size * np.abs(self._value(part, inputs)) ** power
        return size

    def _crosses(self, factors: list[tuple[Term, Any]], site: Site) -> Any:
        """-1 where the product changes its sign within the site, and otherwise 1."""
        sign: Any = 1.0
        for part, power in factors:
            flips = self._value(part, site.at) * self._value(part, site.near) < 0
            sign = sign * np.where(flips & (power % 2 == 1), -1.0, 1.0)
        return sign

    def _sum(self, parts: list[tuple[Term, float]], goal: _Goal, site: Site) -> None:
        sites = self._sites(site)
        for part, _ in parts:
            if not (self._open(part) and self._varies(part)):
                continue
            own = next(sites)
            known = [other for other, _ in parts if not self._open(other) and self._linear.isdisjoint(other.names)]
            if goal.size is not None and (goal.change or not known):
                self._visit(part, _Goal(goal.size, goal.change), own)
            elif known:
                size = sum(np.abs(self._value(other, own.near)) for other in known)
                self._visit(part, _Goal(size * self._chance.factor(_SLACK)), own)
            else:
                self._visit(part, _Goal(), own)
        constants = [own for own in parts if self._open(own[0]) and not self._varies(own[0])]
        if constants:
            rest = [own for own in parts if own is not constants[0]]
            self._solve(constants[0][0], constants[0][1] * self._offset(rest, goal, site))

    def _offset(self, rest: list[tuple[Term, float]], goal: _Goal, site: Site) -> Floats:
        chance = self._chance
        at, near, low, high = (
            sum(sign * self._value(part, inputs) for part, sign in rest) for inputs in (*site, chance.low, chance.high)
        )
        margin = np.abs(near - at) * chance.factor(_SLACK)
        return chance.among(
            (goal.offsets.crossing, goal.centre - at),
            (goal.offsets.balancing, near * chance.factor(_SLACK)),
            (goal.offsets.above, margin - np.fmin(low, high)),
            (goal.offsets.below, -margin - np.fmax(low, high)),
        )

    def _solve(self, term: Term, target: Any) -> None:
        """Set one parameter of a part that has no predictor, so that the part has this value."""
        if not self._open(term):
            return
        if term.kind == "name":
            self.values[term.value] = np.where(np.isfinite(target), target, self.values[term.value])
            self._unset.discard(term.value)
        elif term.kind in _INVERSES:
            self._solve(term.arguments[0], _INVERSES[term.kind](target))
        elif term.kind == "^" and self._open(term.arguments[0]):
            self._solve(term.arguments[0], np.abs(target) ** (1 / self._exponent(term.arguments[1])))
        elif term.kind == "^":
            self._solve(term.arguments[1], np.log(np.abs(target)) / np.log(self._value(term.arguments[0])))
        elif term.kind in ("+", "-", "*", "/"):
            left, right = term.arguments
            if self._open(left):
                undo = {"+": "-", "-": "+", "*": "/", "/": "*"}[term.kind]
                self._solve(left, _apply(undo, target, self._value(right)))
            elif term.kind in ("-", "/"):
                self._solve(right, _apply(term.kind, self._value(left), target))
            else:
                self._solve(right, _apply("-" if term.kind == "+" else "/", target, self._value(left)))


def _apply(operator: str, left: Any, right: Any) -> Any:
    return {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[operator](left, right)


def _offsets_under(power: Any, goal: _Goal) -> _Offsets:
    """What suits a sum that is raised to this power."""
    if np.ndim(power) or power % 1:
        return _UNDER_ROOT
    if power < 0:
        return _DIVISOR
    return goal.offsets if power == 1 else _ANYWHERE
