import os
import subprocess
import sys

import numpy as np
import pytest

from scanfit import InputError
from scanfit.formula.compile import compile_formulas
from scanfit.formula.parse import FUNCTIONS, parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("2**3*2", 16),
        ("1e-3 + .5 + 007", 7.501),
        ("ln(exp(2))", 2),
        ("lambda*in + E - `a b`", 5),
    ],
)
def test_precedence_and_ordinary_names(text, value):
    assert parse(text, "here").evaluate({"lambda": 2, "in": 3, "E": 4, "a b": 5}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a[0]",
        "a b",
        "2x",
        "f(x)",
        "exp(x, 2)",
        "(a",
        "a, b",
        "",
        "a +",
        "x if y else z",
        "2(x)",
        "exp(*x)",
        "()",
        "-" * 5000 + "x",
        "x+" * 20_000 + "x",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match=r"^here: "):
        parse(text, "here")


def test_every_function_compiles_with_its_exact_derivative():
    terms = [parse(f"{name}({'a*x' if count == 1 else 'a*x, b'})*b^x", "") for name, (count, _) in FUNCTIONS.items()]
    terms += [parse(text, "") for text in ("(x + a)^-3/b", "1", "1/2*x^(1/2)")]
    compiled = compile_formulas(terms, ["x"], ["a", "b"], ["x", "a", "b"])
    x, at = np.array([0.3, 0.9]), {"a": 0.7, "b": 0.4}
    np.testing.assert_allclose(
        compiled(x[None], [0.7, 0.4]), [term.evaluate(at | {"x": x}) + 0 * x for term in terms], rtol=1e-13
    )
    for slot, name in enumerate(("x", "a", "b")):
        up, down = (
            [term.evaluate(at | {"x": x} | {name: (at | {"x": x})[name] + h}) + 0 * x for term in terms]
            for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(
            compiled.slopes(x[None], [0.7, 0.4])[:, slot], (np.array(up) - down) / 2e-6, rtol=1e-6, atol=1e-8
        )


def test_random_formulas_compile_to_what_they_mean():
    rng = np.random.default_rng(1)

    def grow(depth):
        if depth == 0:
            return rng.choice(["x", "a", "2", "0.5", "3.25"])
        a, b = grow(depth - 1), grow(rng.integers(depth))
        return rng.choice(
            [
                f"{a} + {b}",
                f"({a}) - ({b})",
                f"({a})*({b})",
                f"({a})/(1 + ({b})^2)",
                f"-{a}",
                f"sin({a})",
                f"abs({a})^0.5",
            ]
        )

    texts = [grow(4) for _ in range(25)]
    found = compile_formulas([parse(text, "") for text in texts], ["x"], ["a"], [])(np.array([[0.37]]), [-1.9])[:, 0]
    assert found == pytest.approx(
        [eval(text.replace("^", "**"), {"x": 0.37, "a": -1.9, "sin": np.sin}) for text in texts], abs=1e-9
    )


def test_a_second_process_does_not_compile(tmp_path):
    code = """
import sys, numba.core.event
from scanfit.formula.compile import compile_formulas
from scanfit.formula.parse import parse
with numba.core.event.install_recorder("numba:run_pass") as seen:
    compile_formulas([parse(f"{sys.argv[1]}*exp(-x)", "")], ["x"], [sys.argv[1]], [sys.argv[1]])
print(bool(seen.buffer))
"""
    environment = os.environ | {"SCANFIT_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, "-c", code, name], env=environment, capture_output=True, text=True).stdout
        for name in ("secret", "other")
    ]
    assert runs == ["True\n", "False\n"]
    assert not any("secret" in path.read_text() for path in tmp_path.rglob("*.py"))


def test_the_elementary_functions_match_numpy_over_the_whole_range():
    rng = np.random.default_rng(1)
    special = [0.0, 1, -1, 2, -2, 3, -3, 0.5, np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, 710, -745, -746]
    x = np.concatenate([rng.uniform(-750, 750, 5000), 1 + rng.normal(0, 1e-6, 500), 10 ** rng.uniform(-320, 308, 5000)])
    x, y = np.append(x, np.repeat(special, 8)), np.append(rng.normal(0, 2, len(x)), np.tile(special[:8], len(special)))
    function = compile_formulas([parse(text, "test") for text in ("exp(x)", "log(x)", "x^y")], ["x", "y"], [], [])
    found = function(np.array([x, y]), np.empty(0))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[:2], [np.exp(x), np.log(x)], rtol=7e-16, atol=1e-323)
        np.testing.assert_allclose(found[2], x**y, rtol=3e-13, atol=1e-320)
