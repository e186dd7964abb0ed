"""A formula, a ready-made model or a Python function, matched to the data's columns and compiled."""

import ctypes
import inspect
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from scanfit.curve.options import Solver
from scanfit.curve.starts import POSITIVE, READY_MADE
from scanfit.formula.compile import Compiled, compile_formulas, pointwise
from scanfit.formula.functions import NotCompilable, compile_function
from scanfit.formula.parse import Term, name_term, parse, with_pi
from scanfit.optimize import jacobian
from scanfit.optimize.adapters import at_address
from scanfit.optimize.constraints import box
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing, unknown

_WHERE = "The model"


class CurveModel:
    """`free` names the parameters that are fitted, and `predictors` the columns that the curve depends on."""

    def __init__(self, model: str | Callable[..., Any], columns: Collection[str], solver: Solver, notes: Notes) -> None:
        self.ready_made, self.curve = -1, None
        if isinstance(model, str):
            self.response, self.curve = self._parse(model, columns)
            self.text = f"{self.response.text} ~ {self.curve.text}"
            names, calls = self.curve.names, {term.kind for term in self.curve.walk()}
        else:
            self.response, names = name_term("y"), list(inspect.signature(getattr(model, "py_func", model)).parameters)
            self.text = f"y ~ {getattr(model, '__name__', 'function')}({', '.join(names)})"
            calls = set(getattr(getattr(model, "__code__", None), "co_names", ()))
        self.periodic = not calls.isdisjoint(("sin", "cos", "tan"))
        for name in self.response.names:
            if name not in columns:
                raise InputError(f"The response: {unknown('column', name, columns)}")
        self.predictors = [name for name in names if name in columns]
        self.parameters = [name for name in names if name not in columns]
        self._check_names(columns, solver, notes)
        if all(re.fullmatch(r"[^\W\d]+\d+", name) for name in self.parameters):  # b1, b2, b10
            self.parameters.sort(key=lambda name: (name.rstrip("0123456789"), len(name), name))
        bounds = {name: (0.0, None) for name in POSITIVE if self.ready_made >= 0} | dict(solver.bounds)
        lower, upper = (
            {
                name: usual if (value := bounds.get(name, (None, None))[side]) is None else float(value)
                for name in self.parameters
            }
            for side, usual in enumerate((-math.inf, math.inf))
        )
        for name in self.parameters:
            if not lower[name] <= upper[name]:
                raise InputError(f"The bounds of {name} are crossed: {lower[name]:g} is above {upper[name]:g}.")
            if name in solver.start and not lower[name] <= solver.start[name] <= upper[name]:
                raise InputError(f"The start of {name}, {solver.start[name]:g}, is outside its bounds.")
        self.fixed = {name: lower[name] for name in self.parameters if lower[name] == upper[name]} | {
            name: float(value) for name, value in solver.fixed.items()
        }
        self.free = [name for name in self.parameters if name not in self.fixed]
        if not self.free:
            raise InputError("The model has no free parameter. Names that are columns of the data are taken as data.")
        self.limits = box(np.array([lower[name] for name in self.free]), np.array([upper[name] for name in self.free]))
        self.start = np.array([solver.start.get(name, np.nan) for name in self.free], float)
        self.rule_index = np.array([[name for name in names if name not in columns].index(name) for name in self.free])
        self.failure: list[BaseException] = []
        self.compiled = (
            compile_formulas([self.curve], self.predictors, [*self.free, *self.fixed], self.free)
            if self.curve
            else self._wrap(model, names)
        )

    def _parse(self, text: str, columns: Collection[str]) -> tuple[Term, Term]:
        left, sign, right = [*re.split(r"([~=])", text, maxsplit=1), "", ""][:3]
        if not sign:
            left, right = "y", left
        ready = re.fullmatch(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*", right)
        key = ready and {"mm": "michaelis_menten", "4pl": "logistic4"}.get(
            ready[1].lower(), ready[1].lower().replace("-", "_")
        )
        if not (ready and key in READY_MADE) or (ready[2] is None and sign):
            return with_pi(parse(left, _WHERE), columns), with_pi(parse(right, _WHERE), columns)
        self.ready_made, predictor = list(READY_MADE).index(key), (ready[2] or "x").strip().strip("`")
        if predictor not in columns:
            raise InputError(
                f"{_WHERE}: {unknown('column', predictor, columns)} Name the columns as in 'response ~ {key}(dose)'."
            )
        curve = parse(READY_MADE[key], _WHERE)
        if taken := [name for name in curve.names if name != "x" and name in columns]:
            raise InputError(
                f"{_WHERE}: {listing(taken)} is both a column and a parameter of {key}. Rename the column."
            )
        return parse(left, _WHERE), parse(
            re.sub(r"\bx\b", lambda _: predictor if predictor.isidentifier() else f"`{predictor}`", READY_MADE[key]),
            _WHERE,
        )

    def _check_names(self, columns: Collection[str], solver: Solver, notes: Notes) -> None:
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
        if not self.predictors:
            unused = [name for name in columns if name not in self.response.names]
            if len(self.parameters) > 1:
                raise InputError(
                    f"{_WHERE} uses no column of the data ({listing(unused)}), so all of "
                    f"{listing(self.parameters)} would be parameters. Check the spelling."
                )
        lowered = {name.lower(): name for name in columns if name not in (*self.predictors, *self.response.names)}
        for name in self.parameters:
            if name.lower() in lowered and name not in solver.start and self.ready_made < 0:
                notes.warn(
                    f"'{name}' is taken as a parameter, though the data have a column '{lowered[name.lower()]}'."
                )

    def _wrap(self, function: Any, names: Sequence[str]) -> Compiled:
        """Compile the function if Numba can. Otherwise call it from the kernel, on whole arrays."""
        slots, n_inputs = [*self.predictors, *self.free, *self.fixed], len(self.predictors)
        order, count, varying = (
            np.array([slots.index(name) for name in names]),
            len(names),
            range(n_inputs, n_inputs + len(self.free)),
        )

        def adapt(compiled: Any) -> Callable[..., None]:
            def point(variables: Floats, out: Floats) -> None:
                out[0] = compiled(*to_fixed_tuple(variables[order], count))

            return point

        try:
            return compile_function(function, adapt, n_inputs, len(slots) - n_inputs, 1, varying)
        except NotCompilable:
            pass

        def relay(
            _: int,
            inputs: int,
            stride: int,
            start: int,
            stop: int,
            parameters: int,
            values: int,
            slopes: int,
            derivatives: int,
        ) -> float:
            x, given = (
                at_address(inputs, n_inputs * stride).reshape(n_inputs, stride)[:, start:stop],
                at_address(parameters, len(slots) - n_inputs),
            )

            def curve(free: Floats) -> Floats:
                variables = [*x.copy(), *free, *given[len(free) :]]
                return np.broadcast_to(function(*(variables[slot] for slot in order)), stop - start)

            out = at_address(values, stride)[start:stop]
            try:
                with np.errstate(all="ignore"):
                    out[:] = np.nan if self.failure else curve(given[: len(self.free)])
                    if derivatives and np.isfinite(out).all():
                        at_address(slopes, len(self.free) * stride).reshape(-1, stride)[:, start:stop] = jacobian(
                            curve, given[: len(self.free)]
                        ).T
            except BaseException as error:
                out[:] = np.nan
                self.failure += [] if isinstance(error, ArithmeticError) else [error]
            return 0.0

        pointer, number = ctypes.c_void_p, ctypes.c_ssize_t
        code = ctypes.CFUNCTYPE(
            ctypes.c_double, pointer, pointer, number, number, number, pointer, pointer, pointer, number
        )(relay)
        code.address = ctypes.cast(code, pointer).value  # type: ignore[attr-defined]
        return pointwise(code, 1, [(0, slot) for slot in varying])

    def evaluate(self, inputs: Floats, free: Floats) -> tuple[Floats, Floats]:
        """The curve, and its derivatives with shape (points, free)."""
        parameters = np.append(free, list(self.fixed.values()))
        values = self.compiled(inputs, parameters)[0]
        slopes = self.compiled.slopes(inputs, parameters)[0, len(inputs) : len(inputs) + len(free)].T
        if (broken := np.isfinite(values) & ~np.isfinite(slopes).all(axis=1)).any() and np.isfinite(free).all():
            slopes[broken] = jacobian(
                lambda at: self.compiled(inputs[:, broken], np.append(at, parameters[len(free) :]))[0], free
            )
        return values, slopes
