"""A formula, a ready-made model or a Python function, matched to the data's columns and compiled."""

import inspect
import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from scanfit.curve.functions import Relay, compile_python, order_for
from scanfit.curve.options import Solver
from scanfit.curve.reading import WHERE, Reading, read_model
from scanfit.curve.ready_made import POSITIVE, READY_MADE
from scanfit.curve.tracing import trace
from scanfit.formula.compile import Compiled, compile_formulas
from scanfit.formula.parse import Term, name_term
from scanfit.optimize.constraints import box
from scanfit.optimize.differences import CENTRAL_STEP
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, listing, unknown

WAVES = ("sin", "cos", "tan")
# Names that say which of two plateaus is the lower. A sigmoid fits as well with them swapped and its slope reversed.
_PLATEAUS = {"bottom": "top", "bot": "top", "lower": "upper", "low": "high", "lo": "hi", "min": "max"}
_MOST_LEVELS = 12  # a numeric column with more values is a measurement, and has no indicators that one could mistype


class CurveModel:
    """`free` names the parameters that are fitted, and `predictors` the columns that the curve depends on.

    `curve` is the formula, which a Python function has only if it could be traced. `plateaus` is empty, or
    has the places among `free` of a lower and an upper plateau. `whole_arrays` says that the curve at
    one point may depend on the other points.
    """

    def __init__(
        self,
        model: str | Callable[..., Any],
        columns: Collection[str],
        solver: Solver,
        notes: Notes,
        origin: float = 0.0,
    ) -> None:
        self.curve: Term | None
        if isinstance(model, str):
            reading = read_model(model, columns, origin, notes)
            self.curve, names = reading.curve, reading.curve.names
            self.text = f"{reading.response.text} ~ {reading.curve.text}"
        else:
            plain = getattr(model, "py_func", model)
            names = list(inspect.signature(plain).parameters)
            self.curve = trace(plain, names, [name for name in names if name in columns])
            reading = Reading(name_term("y"), name_term("y"))
            self.text = f"y ~ {getattr(model, '__name__', 'function')}({', '.join(names)})"
        self.is_text = isinstance(model, str)
        self.response = reading.response
        self.ready_made = reading.ready_made
        self.argument = reading.argument
        self.origin = origin
        self.predictors = [name for name in names if name in columns]
        self.parameters = [name for name in names if name not in columns]
        self._check_names(columns, solver, notes)
        as_written = list(self.parameters)
        if all(re.fullmatch(r"[^\W\d]+\d+", name) for name in self.parameters):  # b1, b2, b10
            self.parameters.sort(key=lambda name: (name.rstrip("0123456789"), len(name), name))
        self._constrain(solver)
        self.rule_index = np.array([as_written.index(name) for name in self.free])
        self.constants = np.array(list(self.fixed.values()), float)
        self.compiled = self._compile(model, names)
        self.whole_arrays = isinstance(self.compiled.code, Relay)
        calls = [term.kind for term in self.curve.walk()] if self.curve else _names_in(model)
        self.periodic = any(name in WAVES for name in calls)

    @property
    def rule(self) -> int:
        """Which of `ready_made.self_start`'s rules gives the start, or -1."""
        plain = self.argument is not None and self.argument.kind == "name"
        return list(READY_MADE).index(self.ready_made) if plain else -1

    @property
    def failure(self) -> list[BaseException]:
        """What a Python function has raised inside a kernel."""
        return getattr(self.compiled.code, "failure", [])

    def _constrain(self, solver: Solver) -> None:
        lower = {name: 0.0 if self.ready_made and name in POSITIVE else -math.inf for name in self.parameters}
        upper = dict.fromkeys(self.parameters, math.inf)
        for name, (low, high) in solver.bounds.items():
            lower[name] = lower[name] if low is None else float(low)
            upper[name] = math.inf if high is None else float(high)
            if low is None and (upper[name] <= 0 or solver.start.get(name, 0) < 0):  # below zero was meant
                lower[name] = -math.inf
        for name in self.parameters:
            if not lower[name] <= upper[name]:
                raise InputError(f"The bounds of {name} are crossed: {lower[name]:g} is above {upper[name]:g}.")
            if name in solver.start and not lower[name] <= solver.start[name] <= upper[name]:
                raise InputError(f"The start of {name}, {solver.start[name]:g}, is outside its bounds.")
        self.fixed = {name: lower[name] for name in self.parameters if lower[name] == upper[name]}
        self.fixed |= {name: float(value) for name, value in solver.fixed.items()}
        self.free = [name for name in self.parameters if name not in self.fixed]
        if not self.free:
            raise InputError("The model has no free parameter. Names that are columns of the data are taken as data.")
        self.limits = box(np.array([lower[name] for name in self.free]), np.array([upper[name] for name in self.free]))
        self.start = np.array([solver.start.get(name, np.nan) for name in self.free], float)
        self.plateaus = _plateaus(self.free)
        if self.plateaus:
            low, high = self.plateaus
            if self.limits.lower[low] >= self.limits.upper[high] or self.start[low] > self.start[high]:
                self.plateaus = ()  # the user has them the other way round
        self.plateaus_bounded = any(self.free[a] in solver.bounds for a in self.plateaus)

    def _check_names(self, columns: Collection[str], solver: Solver, notes: Notes) -> None:
        for name in self.response.names:
            if name not in columns:
                raise InputError(f"The response: {unknown('column', name, columns)}")
        for what, given in (("start", solver.start), ("fixed value", solver.fixed), ("bound", solver.bounds)):
            for name in given:
                if name in self.predictors:
                    raise InputError(
                        f"'{name}' is a column of the data, so it cannot have a {what}. Rename the parameter."
                    )
                if name not in self.parameters:
                    raise InputError(
                        f"A {what} is given for an "
                        f"{str(unknown('parameter', name, self.parameters)).replace('U', 'u', 1)}"
                    )
        if not np.isfinite([*solver.start.values(), *solver.fixed.values()]).all():
            raise InputError("Starts and fixed values must be finite.")
        for name in self.parameters:
            if "." in name and name not in (*solver.start, *solver.fixed, *solver.bounds):
                _require_no_indicator(name, columns, notes)
        if not self.predictors and len(self.parameters) > 1:
            unused = [name for name in columns if name not in self.response.names]
            raise InputError(
                f"{WHERE} uses no column of the data ({listing(unused)}), so all of "
                f"{listing(self.parameters)} would be parameters. Check the spelling."
            )
        lowered = {name.lower(): name for name in columns if name not in (*self.predictors, *self.response.names)}
        for name in self.parameters:
            if name.lower() in lowered and name not in solver.start and not self.ready_made:
                notes.warn(
                    f"'{name}' is taken as a parameter, though the data have a column '{lowered[name.lower()]}'."
                )

    def _compile(self, model: Any, names: list[str]) -> Compiled:
        parameters = [*self.free, *self.fixed]
        if self.curve is None:
            slots = [*self.predictors, *parameters]
            order = [slots.index(name) for name in names]
            return compile_python(model, order, len(self.predictors), len(parameters), len(self.free))
        numbers: dict[str, float] = {}
        # Numbers that may differ from one call to the next are passed in, and so cost no compiling.
        curve = _numbers_named(self.curve, numbers) if self.origin or not self.is_text else self.curve
        self.constants = np.append(self.constants, list(numbers.values()))
        return compile_formulas([curve], self.predictors, [*parameters, *numbers], self.free)

    def order_for(self, wanted: Array) -> int:
        return order_for(wanted) if isinstance(self.compiled.code, Relay) else 1

    @contextmanager
    def probing(self) -> Iterator[None]:
        """For calls on made-up values, which a Python function has every right to refuse."""
        before = len(self.failure)
        with np.errstate(all="ignore"):
            yield
        if all(isinstance(error, Exception) for error in self.failure[before:]):
            del self.failure[before:]

    def values(self, inputs: Floats, free: Floats) -> Floats:
        return np.asarray(self.compiled(inputs, np.concatenate([free, self.constants]))[0])

    def evaluate(self, inputs: Floats, free: Floats) -> tuple[Floats, Floats]:
        """The curve, and its derivatives with shape (points, free).

        One that is infinite, as that of a root at zero, is replaced by a difference, as in the kernel.
        """
        values = self.values(inputs, free)
        slopes = self.compiled.slopes(inputs, np.concatenate([free, self.constants]))
        slopes = slopes[0, len(inputs) : len(inputs) + len(free)].T
        if np.isfinite(slopes).all():
            return values, slopes
        broken = np.isfinite(values)[:, None] & ~np.isfinite(slopes)
        for a in np.flatnonzero(broken.any(axis=0)):
            step = CENTRAL_STEP * (abs(free[a]) or 1.0) * np.eye(len(free))[a]
            with np.errstate(all="ignore"):
                up, down = self.values(inputs, free + step) - values, values - self.values(inputs, free - step)
                slopes[broken[:, a], a] = np.where(np.isfinite(up), up, down)[broken[:, a]] / step[a]
        return values, slopes


def _names_in(function: Any) -> tuple[str, ...]:
    return getattr(getattr(function, "__code__", None), "co_names", ())


def _plateaus(names: list[str]) -> tuple[int, ...]:
    lowered = [name.lower() for name in names]
    for a, name in enumerate(lowered):
        for low, high in _PLATEAUS.items():
            if re.fullmatch(rf"(\w_?)?{low}", name) and (partner := name.removesuffix(low) + high) in lowered:
                return a, lowered.index(partner)
    return ()


def _numbers_named(term: Term, numbers: dict[str, float]) -> Term:
    """The term with a new name for each number. A whole or half exponent stays, since it makes quicker code."""
    if term.kind == "number":
        name = f"`{len(numbers)}"  # which no formula can hold
        numbers[name] = term.value
        return name_term(name)
    if term.kind == "^" and term.arguments[1].kind == "number" and 2 * term.arguments[1].value % 1 == 0:
        return Term("^", (_numbers_named(term.arguments[0], numbers), term.arguments[1]))
    return Term(term.kind, tuple(_numbers_named(argument, numbers) for argument in term.arguments), term.value)


def _require_no_indicator(name: str, columns: Any, notes: Notes) -> None:
    """`line.Mutant`, where the column `line` has `mutant`, is a slip and no parameter."""
    for column in columns if hasattr(columns, "levels") else ():
        if name.lower().startswith(f"{column.lower()}."):
            levels, numeric = columns.levels(column)
            if not levels:
                continue
            advice = f"the column {column} has the values {listing(levels)}, as in `{column}.{levels[0]}`"
            if not numeric:
                raise InputError(f"{WHERE} has '{name}', but {advice}. If that is a parameter, give it a start.")
            if len(levels) <= _MOST_LEVELS and name[len(column) + 1 :][:1].isdigit():
                notes.warn(f"'{name}' is taken as a parameter, since {advice}.")
