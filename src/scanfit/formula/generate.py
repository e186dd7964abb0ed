"""The source of a function that computes formulas and their exact derivatives.

Derivatives are taken in reverse (Griewank and Walther 2008): each part of a formula hands its own
derivative down to its arguments, times a local factor. Where one factor on the way is zero and another
infinite, their product counts as zero. That is the limit at a dose of 0 in `(ec50/x)^hill` or `x^n`, and
where the `exp` in `1/(1 + exp(k*x))` overflows. At a kink, the derivative is that from the right for
`abs`, and that of the first argument for `min` and `max`.

Names have been replaced by numbered slots before they get here, so no user's text reaches the source.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from scanfit.formula.parse import Term

_MOST_FACTORS = 8  # a whole power up to this is a product, which is quicker and more exact than exp and log
_ONE = "1.0"


class _Rule(NamedTuple):
    """Source for a value, and for its derivative by each argument. {0} is an argument, and {v} the value."""

    value: str
    slopes: tuple[str | None, ...]  # None where the derivative is always zero
    tame: bool = False  # whether finite arguments always give finite derivatives


def _one_if(condition: str) -> str:
    return f"pick({condition}, 1.0, 0.0)"


_RULES = {
    "+": _Rule("{0} + {1}", (_ONE, _ONE), tame=True),
    "-": _Rule("{0} - {1}", (_ONE, "-1.0"), tame=True),
    "neg": _Rule("-{0}", ("-1.0",), tame=True),
    "*": _Rule("{0}*{1}", ("{1}", "{0}"), tame=True),
    "/": _Rule("{0}/{1}", ("1.0/{1}", "-{v}*(1.0/{1})")),
    "^": _Rule("power({0}, {1})", ("power_slope({0}, {1}, {v})", "{v}*log(abs({0}))")),
    "exp": _Rule("exp({0})", ("{v}",)),
    "expm1": _Rule("math.expm1({0})", ("exp({0})",)),
    "log": _Rule("log({0})", ("1.0/abs({0})",)),
    "log1p": _Rule("math.log1p({0})", ("1.0/(1.0 + {0})",)),
    "log2": _Rule(f"log({{0}})/{math.log(2)!r}", (f"{1 / math.log(2)!r}/abs({{0}})",)),
    "log10": _Rule(f"log({{0}})/{math.log(10)!r}", (f"{1 / math.log(10)!r}/abs({{0}})",)),
    "sqrt": _Rule("math.sqrt({0})", ("0.5/abs({v})",)),
    "abs": _Rule("abs({0})", ("pick({0} >= 0.0, 1.0, -1.0)",)),
    "sign": _Rule("pick({0} > 0.0, 1.0, pick({0} < 0.0, -1.0, {0}))", (None,)),
    "step": _Rule("pick({0} >= 0.0, 1.0, pick({0} < 0.0, 0.0, {0}))", (None,)),
    "sin": _Rule("math.sin({0})", ("math.cos({0})",), tame=True),
    "cos": _Rule("math.cos({0})", ("-math.sin({0})",), tame=True),
    "tan": _Rule("math.tan({0})", ("1.0 + {v}*{v}",)),
    "sinh": _Rule("math.sinh({0})", ("math.cosh({0})",)),
    "cosh": _Rule("math.cosh({0})", ("math.sinh({0})",)),
    "tanh": _Rule("math.tanh({0})", ("4.0/(2.0 + exp(2.0*{0}) + exp(-2.0*{0}))",)),
    "asin": _Rule("math.asin({0})", ("1.0/math.sqrt((1.0 - {0})*(1.0 + {0}))",)),
    "acos": _Rule("math.acos({0})", ("-1.0/math.sqrt((1.0 - {0})*(1.0 + {0}))",)),
    "atan": _Rule("math.atan({0})", ("1.0/(1.0 + {0}*{0})",)),
    "erf": _Rule("math.erf({0})", (f"{2 / math.sqrt(math.pi)!r}*exp(-{{0}}*{{0}})",)),
    "pnorm": _Rule(
        f"0.5*math.erfc(-{math.sqrt(0.5)!r}*{{0}})", (f"{1 / math.sqrt(2 * math.pi)!r}*exp(-0.5*{{0}}*{{0}})",)
    ),
    "logistic": _Rule("1.0/(1.0 + exp(-{0}))", ("{v}/(1.0 + exp({0}))",)),
    "max": _Rule("pick(({0} >= {1}) | ({0} != {0}), {0}, {1})", (_one_if("{0} >= {1}"), _one_if("{0} < {1}"))),
    "min": _Rule("pick(({0} <= {1}) | ({0} != {0}), {0}, {1})", (_one_if("{0} <= {1}"), _one_if("{0} > {1}"))),
    # These two have no name in a user's formula. `positive` is its argument, kept above zero.
    "positive": _Rule("pick({0} < 1e-100, 1e-100, {0})", (_one_if("{0} >= 1e-100"),)),
    "where": _Rule("pick({0} != 0.0, {1}, {2})", (None, _one_if("{0} != 0.0"), _one_if("{0} == 0.0"))),
}


def _literal(value: float) -> str:
    return f"({value!r})" if math.isfinite(value) else f"({'-' if value < 0 else ''}math.{abs(value)})"


def _whole_power(n: int) -> _Rule:
    def product(count: int) -> str:
        return "*".join(["{0}"] * count) or _ONE

    if n < 0:
        return _Rule(f"1.0/({product(-n)})", (f"{float(n)}*{{v}}/{{0}}",))
    return _Rule(product(n), (f"{float(n)}*{product(n - 1)}" if n else None,), tame=True)


class _Part(NamedTuple):
    rule: _Rule
    arguments: tuple[str, ...]


class _Program:
    """Formulas as a list of assignments, in which equal parts are computed once."""

    def __init__(self, varying: Sequence[int]) -> None:
        self.parts: dict[str, _Part] = {}
        self.moving = {f"v{slot}" for slot in varying}  # all that has a derivative
        self._names: dict[_Part, str] = {}
        self._constants: dict[str, float] = {}

    def add(self, term: Term) -> str:
        """The name, or the number, that stands for the term."""
        if term.kind == "name":
            return f"v{term.value}"
        arguments = tuple(map(self.add, term.arguments))
        if term.kind != "positive" and all(argument in self._constants for argument in arguments):
            value = float(term.evaluate({}))
            self._constants[_literal(value)] = value
            return _literal(value)
        part = self._part(term.kind, arguments)
        if part not in self._names:
            name = self._names[part] = f"s{len(self._names)}"
            self.parts[name] = part
            if self._links(name):
                self.moving.add(name)
        return self._names[part]

    def _part(self, kind: str, arguments: tuple[str, ...]) -> _Part:
        if kind == "^" and (exponent := self._constants.get(arguments[1])) is not None:
            if exponent == 0.5:
                return _Part(_RULES["sqrt"], arguments[:1])
            if exponent.is_integer() and abs(exponent) <= _MOST_FACTORS:
                return _Part(_whole_power(int(exponent)), arguments[:1])
        return _Part(_RULES[kind], arguments)

    def _links(self, name: str) -> list[tuple[str, str]]:
        """Each argument that moves the part, with the source of the derivative by it."""
        rule, arguments = self.parts[name]
        return [
            (argument, factor)
            for argument, slope in zip(arguments, rule.slopes, strict=True)
            if slope
            and argument in self.moving
            and self._constants.get(factor := slope.format(*arguments, v=name)) != 0
        ]

    def values(self) -> list[str]:
        return [f"{name} = {rule.value.format(*arguments)}" for name, (rule, arguments) in self.parts.items()]

    def derivatives(self, output: str) -> tuple[list[str], dict[int, str]]:
        """Assignments; and by slot, the source of each derivative of the output that is not always zero."""
        lines: list[str] = []
        shares: dict[str, list[str]] = {output: [_ONE]} if output in self.moving else {}
        wild = not all(part.rule.tame for part in self.parts.values())

        def total(name: str) -> str:
            """A NaN can be left until it would spoil a sum or a result."""
            if wild and (len(shares[name]) > 1 or name not in self.parts):
                return " + ".join(share if share == _ONE else f"zero_if_nan({share})" for share in shares[name])
            return " + ".join(shares[name])

        for name in reversed(self.parts):
            if name in shares:
                lines.append(f"d{name} = {total(name)}")
                for argument, factor in self._links(name):
                    shares.setdefault(argument, []).append(f"d{name}*({factor})")
        return lines, {int(name[1:]): total(name) for name in shares if name not in self.parts}


def _renamed(lines: Sequence[str], suffix: str) -> list[str]:
    """With a suffix on each name that they assign. Numba reads a whole function again for each that is set twice."""
    assigned = {line.partition(" = ")[0] for line in lines}

    def renamed(word: re.Match[str]) -> str:
        return word[0] + suffix if word[0] in assigned else word[0]

    return [re.sub(r"\w+", renamed, line) for line in lines]


def generate(outputs: Sequence[Term], n_inputs: int, n_parameters: int, varying: Sequence[int]) -> str:
    """A module with the function `evaluate`, and `PATTERN`: the (output, variable) of each derivative that it gives."""
    program = _Program(varying)
    results = [program.add(term) for term in outputs]
    plain = [f"v{slot} = inputs[{slot} * stride + k]" for slot in range(n_inputs)]
    plain += program.values()
    plain += [f"values[{row} * stride + k] = {result}" for row, result in enumerate(results)]
    derived: list[str] = []
    pattern: list[tuple[int, int]] = []
    for row, result in enumerate(results):
        lines, slopes = program.derivatives(result)
        for slot in sorted(slopes):
            lines.append(f"slopes[{len(pattern)} * stride + k] = {slopes[slot]}")
            pattern.append((row, slot))
        derived += _renamed(lines, f"_{row}")

    def loop(body: list[str]) -> list[str]:  # LLVM moves what depends on the parameters alone out of it
        return ["    for k in range(start, stop):", *(f"        {line}" for line in body or ["pass"])]

    body = [f"v{n_inputs + i} = parameters[{i}]" for i in range(n_parameters)]
    body += ["if order:", *loop(plain + derived), "else:", *loop(_renamed(plain, "_")), "return 0.0"]
    return "\n".join(
        [
            "import math",
            "",
            "from scanfit.formula.elementary import exp, log, pick, power, power_slope, zero_if_nan",
            "",
            f"PATTERN = {pattern!r}",
            "",
            "",
            "def evaluate(data, inputs, stride, start, stop, parameters, values, slopes, order):",
            *(f"    {line}" for line in body),
            "",
        ]
    )
