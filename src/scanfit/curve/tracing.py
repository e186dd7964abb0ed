"""A Python function as a formula, found by calling it on symbols.

That works for a function that only does arithmetic on its arguments, point by point. It then has exact
derivatives and a formula's speed. Anything else, such as `len(x)`, `np.mean(x)` or an `if`, fails on a
symbol. A function is traced anew for each fit, so it always sees the present values of its globals.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from scanfit.formula.parse import FUNCTIONS, Term, name_term, number_term

_MOST_PARTS = 600  # a loop can make a formula that would take longer to compile than the function to call
_ALIKE = 1e-9  # the formula and the function may differ by rounding alone


class _NotTraceable(Exception):
    pass


def _term(value: Any) -> Term:
    if isinstance(value, _Symbol):
        return value._term
    if isinstance(value, Real | np.bool_) or (type(value) is np.ndarray and value.ndim == 0):
        return number_term(float(value))
    raise _NotTraceable


def _build(kind: str, *arguments: Any) -> "_Symbol":
    term = Term(kind, tuple(map(_term, arguments)), text=kind)
    if term.size > _MOST_PARTS:
        raise _NotTraceable
    return _Symbol(term)


def _calling(kind: str) -> Callable[..., "_Symbol"]:
    return lambda *arguments: _build(kind, *arguments)


def _reflected(kind: str) -> Callable[..., "_Symbol"]:
    return lambda right, left: _build(kind, left, right)


def _at_least(a: Any, b: Any) -> "_Symbol":
    return _build("step", _build("-", a, b))


def _refuse(*_: Any, **__: Any) -> Any:
    raise _NotTraceable


_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^", "negative": "neg"}
_RENAMED = {"absolute": "abs", "fabs": "abs", "minimum": "min", "maximum": "max", "expit": "logistic", "ndtr": "pnorm"}
_RENAMED |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_UFUNCS: dict[str, Callable[..., "_Symbol"]] = {
    **{name: _calling(kind) for name, kind in ({name: name for name in FUNCTIONS} | _OPERATORS | _RENAMED).items()},
    "square": lambda a: _build("^", a, 2),
    "exp2": lambda a: _build("^", 2, a),
    "erfc": lambda a: _build("*", 2, _build("pnorm", -math.sqrt(2) * a)),
    "greater_equal": _at_least,
    "less_equal": lambda a, b: _at_least(b, a),
    "less": lambda a, b: _build("-", 1, _at_least(a, b)),
    "greater": lambda a, b: _build("-", 1, _at_least(b, a)),
}


class _Symbol:
    def __init__(self, term: Term) -> None:
        self._term = term

    __add__, __radd__ = _calling("+"), _reflected("+")
    __sub__, __rsub__ = _calling("-"), _reflected("-")
    __mul__, __rmul__ = _calling("*"), _reflected("*")
    __truediv__, __rtruediv__ = _calling("/"), _reflected("/")
    __pow__, __rpow__ = _calling("^"), _reflected("^")
    __neg__, __abs__ = _calling("neg"), _calling("abs")
    __ge__, __le__ = _UFUNCS["greater_equal"], _UFUNCS["less_equal"]
    __gt__, __lt__ = _UFUNCS["greater"], _UFUNCS["less"]
    __bool__ = __array__ = __eq__ = __ne__ = _refuse

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> "_Symbol":
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            raise _NotTraceable
        return _UFUNCS[ufunc.__name__](*arguments)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> "_Symbol":
        if options or len(arguments) != 3:
            raise _NotTraceable
        if function is np.where:
            return _build("where", *arguments)
        if function is np.clip:
            return _build("min", _build("max", *arguments[:2]), arguments[2])
        raise _NotTraceable


def trace(function: Callable[..., Any], names: Sequence[str], predictors: Sequence[str]) -> Term | None:
    """The function's formula in these names of its arguments, or None."""
    values = {
        name: np.array([0.7, 1.9, 0.2, 3.1]) + i if name in predictors else np.float64(0.6 + 0.17 * i)
        for i, name in enumerate(names)
    }
    try:
        term = _term(function(*(_Symbol(name_term(name)) for name in names)))
        with np.errstate(all="ignore"):  # a function that looks at types may have taken another way with symbols
            traced, called = term.evaluate(values), function(*values.values())
            alike = (np.abs(traced - called) <= _ALIKE * np.abs(called)) | (traced == called)
            return term if (alike | (np.isnan(traced) & np.isnan(called))).all() else None
    except Exception:
        return None
