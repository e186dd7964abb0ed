"""The mathematics of SBML and PEtab, in the few operations that a formula has.

Parts whose value is known are computed at once, so that a rate times a volume of 1 costs nothing, and a reaction that
is switched off ties no states together. True is 1 and false is 0, and every comparison becomes a `step`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from scanfit.formula.parse import DEEPEST, FUNCTIONS, MOST_PARTS, Term, name_term, number_term

ZERO = number_term(0)
ONE = number_term(1)
_LONGEST_TEXT = 80  # of a part, as messages show it
_LARGEST_FACTORIAL = 170  # that a double holds

# These have no compiled form, so their arguments must turn out to be numbers.
OF_NUMBERS_ONLY: dict[str, Callable[[float], float]] = {
    "floor": lambda x: x // 1,
    "ceiling": lambda x: -(-x // 1),
    "quotient": lambda x: math.copysign(abs(x) // 1, x),
    "factorial": lambda x: math.gamma(x + 1) if 0 <= x <= _LARGEST_FACTORIAL else math.nan,
}


class FormulaError(Exception):
    """What is wrong with a formula. Whoever knows its place makes an InputError of it."""


def build(kind: str, *arguments: Term) -> Term:
    """One operation of a Term."""
    if all(argument.kind == "number" for argument in arguments):
        if kind in OF_NUMBERS_ONLY:
            return number_term(OF_NUMBERS_ONLY[kind](arguments[0].value))
        return number_term(float(Term(kind, arguments).evaluate({})))
    if (simpler := _simpler(kind, *arguments)) is not None:
        return simpler
    term = Term(kind, arguments, text=_text(kind, arguments))
    if term.size > MOST_PARTS or term.depth > DEEPEST:
        raise FormulaError(
            f"with its functions and rules put in, this formula is too large. The limits are {MOST_PARTS:,} parts, "
            f"{DEEPEST} deep"
        )
    return term


def _simpler(kind: str, first: Term, second: Term | None = None, third: Term | None = None) -> Term | None:
    if kind == "where":
        if first.kind == "number":
            return second if first.value else third
        if second == third:
            return second
        return first if (second, third) == (ONE, ZERO) and _is_truth(first) else None
    if (kind in ("+", "-") and second == ZERO) or (kind in ("*", "/", "^") and second == ONE):
        return first
    if (kind, first) in (("+", ZERO), ("*", ONE)):
        return second
    if (kind in ("*", "/") and first == ZERO) or (kind == "*" and second == ZERO):
        return ZERO
    if kind == "-" and first == ZERO and second is not None:
        return build("neg", second)
    return None


def _text(kind: str, arguments: Sequence[Term]) -> str:
    if kind in ("+", "-", "*", "/", "^", "neg"):
        parts = [f"({own.text})" if own.kind in ("+", "-", "/") and kind != "+" else own.text for own in arguments]
        text = f"-{parts[0]}" if kind == "neg" else f" {kind} ".join(parts)
    else:
        text = f"{kind}({', '.join(own.text for own in arguments)})"
    return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 3]}..."


def _is_truth(term: Term) -> bool:
    """Whether it can only be 0 or 1."""
    if term.kind == "-":
        return term.arguments[0] == ONE and _is_truth(term.arguments[1])
    return term.kind == "step" or (term.kind == "*" and all(map(_is_truth, term.arguments)))


def replaced(term: Term, meaning: Callable[[str], Term]) -> Term:
    """With each name's meaning in its place."""
    if term.kind == "name":
        return meaning(term.value)
    if term.kind == "number":
        return term
    return build(term.kind, *(replaced(argument, meaning) for argument in term.arguments))


def substituted(term: Term, meanings: Mapping[str, Term]) -> Term:
    """Other names stay as they are."""
    return replaced(term, lambda name: meanings.get(name, name_term(name)))


def _joined(kind: str, terms: Sequence[Term], of_none: Term) -> Term:
    """In halves, so that a long sum is not a deep one."""
    if len(terms) <= 1:
        return terms[0] if terms else of_none
    half = (len(terms) + 1) // 2
    return build(kind, _joined(kind, terms[:half], of_none), _joined(kind, terms[half:], of_none))


def total(*terms: Term) -> Term:
    return _joined("+", terms, ZERO)


def product(*terms: Term) -> Term:
    return _joined("*", terms, ONE)


def truth(term: Term) -> Term:
    return build("where", term, ONE, ZERO)


def _not(term: Term) -> Term:
    return build("-", ONE, truth(term))


def _all(*terms: Term) -> Term:
    return product(*map(truth, terms))


def _any(*terms: Term) -> Term:
    return _not(_all(*map(_not, terms)))


def _odd(*terms: Term) -> Term:
    odd = ZERO
    for term in terms:
        odd = build("where", term, _not(odd), odd)
    return odd


def _at_least(a: Term, b: Term) -> Term:
    return ONE if a == b else build("step", build("-", a, b))  # two infinities have no difference


def _equal(a: Term, b: Term) -> Term:
    gap = build("-", a, b)
    return ONE if a == b else build("*", build("step", gap), build("step", build("neg", gap)))


def equated(term: Term) -> Term | None:
    """If the term tests for equality, the difference of the two sides."""
    if term.kind != "*" or any(argument.kind != "step" for argument in term.arguments):
        return None
    gap, other = (argument.arguments[0] for argument in term.arguments)
    return gap if other == Term("neg", (gap,)) else None


def _chain(relation: Callable[[Term, Term], Term]) -> Callable[..., Term]:
    return lambda *terms: product(*(relation(a, b) for a, b in pairwise(terms)))


def _piecewise(*parts: Term) -> Term:
    """Pairs of a value and its condition; and then, perhaps, the value otherwise."""
    term = parts[-1] if len(parts) % 2 else number_term(math.nan)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        term = build("where", condition, value, term)
    return term


def _inverse(x: Term) -> Term:
    return build("/", ONE, x)


def _arcsinh(x: Term) -> Term:
    def of_positive(y: Term) -> Term:
        square = build("*", y, y)
        return build("log1p", total(y, build("/", square, total(ONE, build("sqrt", total(ONE, square))))))

    return build("-", of_positive(build("max", x, ZERO)), of_positive(build("neg", build("min", ZERO, x))))


def _arccosh(x: Term) -> Term:
    return build("log", total(x, build("sqrt", build("-", build("*", x, x), ONE))))


def _arctanh(x: Term) -> Term:
    return build("/", build("-", build("log1p", x), build("log1p", build("neg", x))), number_term(2))


def _quotient(a: Term, b: Term) -> Term:
    return build("quotient", build("/", a, b))


_OF_ONE: dict[str, Callable[[Term], Term]] = {
    "ln": lambda x: build("log", x),
    "arcsin": lambda x: build("asin", x),
    "arccos": lambda x: build("acos", x),
    "arctan": lambda x: build("atan", x),
    "arcsinh": _arcsinh,
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "not": _not,
}
_OF_TWO: dict[str, Callable[[Term, Term], Term]] = {
    "pow": lambda x, n: build("^", x, n),
    "root": lambda n, x: build("sqrt", x) if n == number_term(2) else build("^", x, _inverse(n)),
    "log": lambda x, base: build("/", build("log", x), build("log", base)),
    "quotient": _quotient,
    "rem": lambda a, b: build("-", a, build("*", b, _quotient(a, b))),
    "implies": lambda a, b: _any(_not(a), b),
    "neq": lambda a, b: _not(_equal(a, b)),
}
_OF_MANY: dict[str, Callable[..., Term]] = {
    "and": _all,
    "or": _any,
    "xor": _odd,
    "eq": _chain(_equal),
    "geq": _chain(_at_least),
    "leq": _chain(lambda a, b: _at_least(b, a)),
    "gt": _chain(lambda a, b: _not(_at_least(b, a))),
    "lt": _chain(lambda a, b: _not(_at_least(a, b))),
    "min": lambda *terms: _joined("min", terms, number_term(math.inf)),
    "max": lambda *terms: _joined("max", terms, number_term(-math.inf)),
    "piecewise": _piecewise,
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def call(function: str, *arguments: Term) -> Term:
    """A function by its name in MathML or PEtab. The base of a `log` comes second, and the degree of a `root` first."""
    if function in _OF_MANY:
        return _OF_MANY[function](*arguments)
    if len(arguments) == 2 and function in _OF_TWO:
        return _OF_TWO[function](*arguments)
    if len(arguments) == 1:
        if function in _OF_ONE:
            return _OF_ONE[function](*arguments)
        if function in _RECIPROCALS:
            return _inverse(call(_RECIPROCALS[function], *arguments))
        if function.startswith("arc") and function[3:] in _RECIPROCALS:
            return call(f"arc{_RECIPROCALS[function[3:]]}", _inverse(*arguments))
        if function in FUNCTIONS or function in OF_NUMBERS_ONLY:
            return build(function, *arguments)
    raise FormulaError(f"the function '{function}' of {len(arguments)} argument(s) is not supported")
