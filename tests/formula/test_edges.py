"""Derivatives at zero, at overflow and at kinks, against differences taken with 700 digits."""

import mpmath as mp
import numpy as np
import pytest

from scanfit.formula.compile import compile_formulas
from scanfit.formula.parse import FUNCTIONS, parse

DIGITS, STEP = 700, mp.mpf("1e-330")
EXACT = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "^": mp.power,
    "neg": lambda a: -a,
    "abs": abs,
    "log2": lambda a: mp.log(a, 2),
    "pnorm": mp.ncdf,
    "logistic": lambda a: 1 / (1 + mp.exp(-a)),
    "step": lambda a: mp.mpf(a >= 0),
    "min": min,
    "max": max,
}
ARGUMENTS = [0.0, 1e-300, 1e-9, -1e-9, 0.3, -0.3, 1 - 1e-12, 1.0, -1.0, 20.0, -20.0, 400.0, -400.0, 800.0, -800.0]
DOSE_0 = [
    "1/(1 + (a/x)^b)",
    "1/(1 + (x/a)^b)",
    "1/(1 + (x/a)^-b)",
    "x^b/(a^b + x^b)",
    "a*x^b",
    "1 - exp(-(a*x)^b)",
    "b*sqrt(a*x)",
    "logistic(a + b*log(x))",
    "pnorm(b*log10(x/a))",
    "1/(1 + exp(b*(log(a) - log(x))))",
    "b*exp(-a/x)",
    "b/(1 + a/x)",
    "b*atan(a/x)",
    "b*tanh(a/x^2)",
    "b*erf(a/sqrt(x))",
    "min(a/x, b)",
]
OVERFLOW = [
    "1/(1 + exp(b*(x - a)))",
    "exp(-a*exp(b*x))",
    "a/cosh(b*x)^2",
    "a/expm1(b*x)",
    "1/(1 + 10^(b*(x - a)))",
    "x^(9*b)/((a*x)^(9*b) + x^(9*b))",
    "tanh(a*sinh(b*x))",
]


def exact(term, values):
    if term.kind in ("name", "number"):
        return values[term.value] if term.kind == "name" else mp.mpf(term.value)
    return (EXACT.get(term.kind) or getattr(mp, term.kind))(*(exact(argument, values) for argument in term.arguments))


def from_the_right(term, at, name):
    with mp.workdps(DIGITS):
        at = {key: mp.mpf(value) for key, value in at.items()}
        return float(mp.re(exact(term, at | {name: at[name] + STEP}) - exact(term, at)) / STEP)


def both_ways(compiled, inputs, parameters):
    """The slopes, which must be the same for one point alone as in the vectorised loop."""
    together = compiled.slopes(np.tile(inputs, 32), parameters)[:, :, : inputs.shape[1]]
    for k in range(inputs.shape[1]):
        np.testing.assert_allclose(compiled.slopes(inputs[:, [k]], parameters)[:, :, 0], together[:, :, k], rtol=1e-13)
    return together


def test_every_function_at_zero_at_its_ends_and_in_its_tails():
    terms = [parse(f"{name}(x)", "") for name, (count, _) in FUNCTIONS.items() if count == 1]
    terms += [parse(text, "") for text in ("1/x", "x^2", "x^-2", "x^1.5", "x^0", "x^1", "x^9", "2^x", "-x")]
    compiled, inputs = compile_formulas(terms, ["x"], [], ["x"]), np.array([ARGUMENTS])
    for term, values, slopes in zip(terms, compiled(inputs, []), both_ways(compiled, inputs, [])[:, 0], strict=True):
        np.testing.assert_allclose(values, term.evaluate({"x": inputs[0]}), rtol=1e-13, atol=1e-300, err_msg=term.text)
        for x, slope in zip(inputs[0, np.isfinite(values)], slopes[np.isfinite(values)], strict=True):
            if term.kind in ("sign", "step"):
                assert slope == 0
            elif (term.kind, abs(x)) in (("sqrt", 0), ("asin", 1), ("acos", 1)):
                assert slope == (-np.inf if term.kind == "acos" else np.inf)
            elif (term.text, x) != ("x^1.5", 1e-300):  # there the value itself has underflowed
                expected = from_the_right(term, {"x": x}, "x")
                assert slope == pytest.approx(expected, rel=1e-11, abs=1e-160), (term.text, x)


@pytest.mark.parametrize(("texts", "points"), [(DOSE_0, [0.0, 1e-200, 0.5]), (OVERFLOW, [300.0, 1e3, 1e12])])
@pytest.mark.parametrize("b", [0.5, 1.0, 2.0])
def test_curves_where_a_part_is_zero_or_infinite(texts, points, b):
    terms = [parse(text, "") for text in texts]
    slopes = both_ways(compile_formulas(terms, ["x"], ["a", "b"], ["a", "b"]), np.array([points]), [0.7, b])
    for term, own in zip(terms, slopes, strict=True):
        for k, x in enumerate(points):
            if x > 1 and term.kind in ("exp", "tanh"):  # a tower of exponentials, which is flat beyond any precision
                assert own[1:, k] == pytest.approx([0, 0], abs=1e-60)
                continue
            at = {"x": x or mp.mpf("1e-100000"), "a": 0.7, "b": b}
            if x == 0 and any(part.kind in ("exp", "tanh", "erf") and "a/" in part.text for part in term.walk()):
                at["x"] = 1e-9  # as flat, and mpmath can still write it down
            expected = [from_the_right(term, at, name) for name in "ab"]
            assert own[1:, k] == pytest.approx(expected, rel=1e-10, abs=1e-60), (term.text, x)


def test_kinks_and_powers_of_a_parameter_that_is_zero():
    texts = ("max(a, x)", "max(x, a)", "min(a, x)", "abs(a - x)", "a^b", "a^(2*b)", "a^(b/2)", "sqrt(max(a - 1, 0))")
    compiled = compile_formulas([parse(text, "") for text in texts], ["x"], ["a", "b"], ["a", "b"])
    slopes = both_ways(compiled, np.zeros((1, 1)), [0.0, 1.0])[:, 1:, 0]
    assert slopes[:, 0].tolist() == [1, 0, 1, 1, 1, 0, np.inf, 0]
    assert not slopes[:, 1].any()
