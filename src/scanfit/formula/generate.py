"""Exact derivatives, and the source of a function that computes them. Only this file uses SymPy.

Names have been replaced by numbered slots before they get here, so no user's text reaches the source.
"""

import math
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.printing.pycode import PythonCodePrinter

from scanfit.formula.parse import Term


class step(sympy.Function):  # type: ignore[misc]
    is_real = True

    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class positive(sympy.Function):  # type: ignore[misc]
    """Its argument, kept above zero."""

    is_positive = is_real = True

    def fdiff(self, argindex: int = 1) -> Any:
        return step(self.args[0] - 1e-100)


class logistic(sympy.Function):  # type: ignore[misc]
    is_real = True

    def fdiff(self, argindex: int = 1) -> Any:
        return self * logistic(-self.args[0])


class magnitude(sympy.Function):  # type: ignore[misc]
    is_real = True

    def fdiff(self, argindex: int = 1) -> Any:
        return 2 * step(self.args[0]) - 1


class larger(sympy.Function):  # type: ignore[misc]
    is_real = True

    def fdiff(self, argindex: int = 1) -> Any:
        first = step(self.args[0] - self.args[1])
        return first if argindex == 1 else 1 - first


def _operations() -> dict[str, Any]:
    from sympy.codegen import cfunctions

    return {
        "+": lambda a, b: a + b,
        "-": lambda a, b: a - b,
        "*": lambda a, b: a * b,
        "/": lambda a, b: a / b,
        "^": lambda a, b: a**b,
        "neg": lambda a: -a,
        "abs": magnitude,
        "sign": lambda a: step(a) - step(-a),
        "max": larger,
        "min": lambda a, b: -larger(-a, -b),
        "pnorm": lambda a: sympy.erfc(-a * math.sqrt(0.5)) / 2,
        "log2": lambda a: sympy.log(a) / math.log(2),
        "log10": lambda a: sympy.log(a) / math.log(10),
        "expm1": cfunctions.expm1,
        "log1p": cfunctions.log1p,
        **{function.__name__: function for function in (step, positive, logistic)},
    }


class _Printer(PythonCodePrinter):  # type: ignore[misc]
    def _print_Float(self, number: Any) -> str:
        return repr(float(number))

    _print_Integer = _print_Rational = _print_Float

    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        base, exponent = f"({self._print(power.base)})", power.exp
        if exponent.is_Integer and abs(exponent) <= 8:
            product = "*".join([base] * abs(int(exponent)))
            return f"({product})" if exponent > 0 else f"(1.0/({product}))"
        if exponent in (sympy.S.Half, -sympy.S.Half):
            return f"math.sqrt{base}" if exponent > 0 else f"(1.0/math.sqrt{base})"
        return f"power({base}, {self._print(exponent)})"

    def _print_exp(self, call: Any) -> str:
        return f"exp({self._print(call.args[0])})"

    def _print_log(self, call: Any) -> str:
        return f"log({self._print(call.args[0])})"

    def _print_ComplexInfinity(self, _: Any) -> str:
        return "math.nan"

    _print_NaN = _print_ImaginaryUnit = _print_ComplexInfinity

    def _print_Function(self, call: Any) -> str:
        patterns = {
            "step": "(1.0 if {0} >= 0.0 else 0.0)",
            "positive": "max({0}, 1e-100)",
            "logistic": "(1.0/(1.0 + exp(-({0}))))",
            "magnitude": "abs({0})",
            "larger": "max({0}, {1})",
        }
        return patterns[type(call).__name__].format(*map(self._print, call.args))


def generate(
    outputs: Sequence[Term], n_inputs: int, n_parameters: int, varying: Sequence[int]
) -> tuple[str, list[tuple[int, int]]]:
    """The function's source, and the (output, variable) of each derivative that is not always zero."""
    symbols = [sympy.Symbol(f"v{slot}", real=True) for slot in range(n_inputs + n_parameters)]
    operations = _operations()

    def convert(term: Term) -> Any:
        if term.kind == "name":
            return symbols[term.value]
        if not term.names:  # folded in floating point, where 9^9^9 costs nothing
            value = float(term.evaluate({}))
            return (
                sympy.nan
                if not math.isfinite(value)
                else sympy.Integer(value)
                if value.is_integer() and abs(value) <= 8
                else sympy.Float(value, 17)
            )
        return (operations.get(term.kind) or getattr(sympy, term.kind))(*map(convert, term.arguments))

    values = [convert(term) for term in outputs]
    slopes = {
        (row, slot): value.diff(symbols[slot])
        for row, value in enumerate(values)
        for slot in varying
        if value.has(symbols[slot])
    }
    pattern = [key for key, slope in slopes.items() if slope != 0]
    printer, parameters = _Printer({"strict": False}), set(symbols[n_inputs:])

    def loop(targets: list[tuple[str, Any]]) -> list[str]:
        shared, results = sympy.cse([value for _, value in targets], symbols=sympy.numbered_symbols("s"))
        before: list[str] = []
        inside: list[str] = []
        steady = set(parameters)
        for symbol, value in shared:  # what depends on the parameters alone stays out of the loop
            (before if value.free_symbols <= steady else inside).append(f"{symbol} = {printer.doprint(value)}")
            steady |= {symbol} if value.free_symbols <= steady else set()
        inside += [f"{target} = {printer.doprint(value)}" for (target, _), value in zip(targets, results, strict=True)]
        reads = [f"v{slot} = inputs[{slot} * stride + k]" for slot in range(n_inputs)]
        return [
            *before,
            "for k in range(start, stop):",
            *(f"    {line}" for line in [*reads, *inside, "pass"]),
        ]

    plain = [(f"values[{row} * stride + k]", value) for row, value in enumerate(values)]
    derived = [(f"slopes[{row} * stride + k]", slopes[key]) for row, key in enumerate(pattern)]
    lines = [f"v{n_inputs + i} = parameters[{i}]" for i in range(n_parameters)]
    lines += [
        "if order:",
        *(f"    {line}" for line in loop(plain + derived)),
        "else:",
        *(f"    {line}" for line in loop(plain)),
        "return 0.0",
    ]
    head = "import math\n\nfrom scanfit.formula.elementary import exp, log, power\n\n\n"
    head += "def evaluate(data, inputs, stride, start, stop, parameters, values, slopes, order):\n"
    return head + "".join(f"    {line}\n" for line in lines) + f"\n\nPATTERN = {pattern!r}\n", pattern
