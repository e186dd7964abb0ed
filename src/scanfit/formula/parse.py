"""Formulas as checked trees. The user's text is parsed, and never executed."""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np

from scanfit.runtime.errors import InputError, unknown

LONGEST = 20_000
DEEPEST = 200
MOST_PARTS = 20_000  # once named parts have been put in


def _special(name: str) -> Callable[..., Any]:
    def function(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return function


# Each function's number of arguments, and NumPy's version of it.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign")
    },
    **{name: (1, getattr(np, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")},
    "erf": (1, _special("erf")),
    "pnorm": (1, _special("ndtr")),
    "logistic": (1, _special("expit")),
    "step": (1, lambda x: np.heaviside(x, 1.0)),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
}
_ALIASES = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "plogis": "logistic",
    "expit": "logistic",
    "heaviside": "step",
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_NUMPY: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
}
_NUMPY["where"] = np.where  # only a traced Python function has it
_NUMPY["positive"] = lambda x: np.maximum(x, 1e-100)  # only a guarded formula has it: see `generate`
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*'*|`[^`]+`)|(?P<mark>\*\*|[-+*/^(),]))"
)


@dataclass(frozen=True)
class Term:
    """An operator or a function with its arguments; or a "name" or a "number" with its value."""

    kind: str
    arguments: tuple["Term", ...] = ()
    value: Any = None
    text: str = field(default="", compare=False)
    size: int = field(default=1, compare=False, init=False)
    depth: int = field(default=0, compare=False, init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 + sum(argument.size for argument in self.arguments))
        object.__setattr__(self, "depth", max((1 + argument.depth for argument in self.arguments), default=0))

    def walk(self) -> Iterator["Term"]:
        """Every part, the innermost first."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(term.value for term in self.walk() if term.kind == "name"))

    def substitute(self, terms: Mapping[str, "Term"]) -> "Term":
        if self.kind == "name":
            return terms.get(self.value, self)
        return Term(self.kind, tuple(argument.substitute(terms) for argument in self.arguments), self.value, self.text)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if self.kind in ("name", "number"):
            return np.asarray(values[self.value] if self.kind == "name" else self.value, float)
        with np.errstate(all="ignore"):
            return (_NUMPY.get(self.kind) or FUNCTIONS[self.kind][1])(
                *(argument.evaluate(values) for argument in self.arguments)
            )

    def never_finite(self, values: Mapping[str, Any]) -> "Term | None":
        """The innermost part that fails in every row of the values, somewhere along that row."""
        failing = (
            term for term in self.walk() if not np.isfinite(np.atleast_2d(term.evaluate(values))).all(axis=1).any()
        )
        return next(failing) if not np.isfinite(np.atleast_2d(self.evaluate(values))).all(axis=1).any() else None


def name_term(name: str) -> Term:
    return Term("name", value=name, text=name)


def number_term(value: float) -> Term:
    return Term("number", value=float(value), text=f"{value:g}")


def parse(text: str, where: str) -> Term:
    """Parse a formula. `^` is a power; any word that is not called is a name, or `any text` in backquotes."""
    if len(text) > LONGEST:
        raise InputError(f"{where}: the formula has {len(text):,} characters, and the limit is {LONGEST:,}.")
    # Python's parser sees only placeholders, so that words such as `lambda` and `in` are ordinary names.
    text, tokens, position = text.strip().replace("\N{MINUS SIGN}", "-"), [], 0
    while position < len(text):
        if not (token := _TOKEN.match(text, position)):
            raise InputError(f"{where}: cannot read '{text[position:].strip()[:20]}' in the formula '{text[:80]}'.")
        tokens.append(token)
        position = token.end()
    words = [token["mark"].replace("^", "**") if token["mark"] else f"w{i}" for i, token in enumerate(tokens)]
    starts = {int(start): i for i, start in enumerate(np.cumsum([0, *(len(word) + 1 for word in words)]))}

    def convert(node: ast.AST, depth: int) -> Term:
        first, last = starts[node.col_offset], starts[node.end_col_offset + 1] - 1  # type: ignore[attr-defined]
        source = text[tokens[first].start() : tokens[last].end()].strip()
        if depth > DEEPEST:
            raise RecursionError
        if isinstance(node, ast.Name):
            return name_term(source.strip("`")) if tokens[first]["name"] else number_term(float(source))
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return Term(
                _OPERATORS[type(node.op)],
                (convert(node.left, depth + 1), convert(node.right, depth + 1)),
                text=source,
            )
        if isinstance(node, ast.UnaryOp):
            inner = convert(node.operand, depth + 1)
            return Term("neg", (inner,), text=source) if isinstance(node.op, ast.USub) else inner
        if (
            isinstance(node, ast.Call)
            and isinstance(node.func, ast.Name)
            and not node.keywords
            and tokens[first]["name"]
        ):
            called = _ALIASES.get(tokens[first]["name"], tokens[first]["name"])
            if called not in FUNCTIONS:
                raise InputError(f"{where}: {unknown('function', called, FUNCTIONS)} To multiply, write *.")
            if len(node.args) != FUNCTIONS[called][0]:
                raise InputError(f"{where}: {called} takes {FUNCTIONS[called][0]} argument(s), in '{source}'.")
            return Term(called, tuple(convert(argument, depth + 1) for argument in node.args), text=source)
        raise SyntaxError

    try:
        if max(accumulate((word == "(") - (word == ")") for word in words), default=0) >= DEEPEST:
            raise RecursionError
        return convert(ast.parse(" ".join(words), mode="eval").body, 0)
    except (RecursionError, MemoryError):
        raise InputError(
            f"{where}: the formula is nested more than {DEEPEST} deep. Simplify it, or bracket parts of a long sum."
        ) from None
    except SyntaxError:
        raise InputError(
            f"{where}: cannot read the formula '{text[:80]}'. Check its brackets, and write * for every product."
        ) from None


def with_pi(term: Term, taken: Any) -> Term:
    """`pi` is the number, unless the user has given that name to something else."""
    return term if "pi" in taken else term.substitute({"pi": number_term(math.pi)})
