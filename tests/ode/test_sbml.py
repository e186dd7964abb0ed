"""SBML models, named by a problem file, against their solutions in closed form."""

import math

import numpy as np
import pytest
from petab_files import (
    algebraic,
    compartment,
    constraint,
    event,
    function,
    initially,
    parameter,
    rate,
    reaction,
    rule,
    sbml,
    species,
)

from scanfit import InputError, ode
from scanfit.ode.problem.loading import load_setting
from scanfit.ode.problem.sbml.document import read_sbml
from scanfit.ode.problem.sbml.limits import MOST_STATES
from scanfit.runtime.errors import Notes

T = np.array([0, 0.5, 1, 1.5, 2, 3])
DECAY = (
    compartment("cell", 2),
    species("A", "cell", concentration=3),
    parameter("k", 0.5),
    reaction("loss", {"A": 1}, {}, "cell*k*A"),
)


@pytest.fixture
def problem(tmp_path):
    def written(*parts, text=None, **sections):
        (tmp_path / "model.xml").write_text(text or sbml(*parts), encoding="utf-8")
        return {"sbml": str(tmp_path / "model.xml"), **sections}

    return written


def checked(problem):
    return load_setting(problem, T, False, Notes()).problem


def assert_solves(problem, expected):
    observables = {f"of {name}": f"`{name}`" for name in expected}
    result = ode.simulate(problem | {"observables": observables}, {}, times=T)
    for (name, values), found in zip(expected.items(), result.measured.T, strict=True):
        np.testing.assert_allclose(found, values, rtol=1e-6, atol=1e-8, err_msg=name)


def test_reactions_compartments_rules_and_functions(problem):
    model = problem(
        function("twice", "lambda(x, 2*x)"),
        function("mass_action", "lambda(k, x, twice(k)*x/2)"),
        compartment("cell", 2),
        compartment("nucleus", 0.5),
        compartment("swelling", 1),
        compartment("ruled", 1),
        species("A", "cell", amount=6),
        species("B", "nucleus", concentration=0),
        species("N", "cell", concentration=1, as_amount=True, factor="yield"),
        species("Fed", "cell", concentration=4, boundary=True),
        species("D", "swelling", concentration=5),
        species("Still", "ruled", concentration=2, boundary=True),
        species("Set", "swelling", concentration=1),
        *map(parameter, ["k", "yield", "half", "x", "y", "slope"], [100, 3, None, None, 0, None]),
        initially("half", "A/2"),
        initially("x", "half + 1"),
        reaction("import", {"A": 1}, {"B": 2}, "cell*mass_action(k, A)", k=0.7),
        reaction("feed", {"Fed": 1}, {"N": 1}, "Fed"),
        reaction("loss", {"D": 1}, {}, "swelling*0.2*D"),
        rate("swelling", "0.5"),
        rule("ruled", "piecewise(1, time < 1.25, 4)"),
        rate("Set", "1"),
        rate("x", "-half"),
        rate("y", "piecewise(1, time <= 1 || time > 2, 0)"),
        rule("slope", "k"),
    )
    a = 3 * np.exp(-0.7 * T)
    expected = {
        "A": a,
        "import": 2 * 0.7 * a,
        "B": 2 * 2 * (3 - a) / 0.5,
        "N": 2 + 3 * 4 * T,
        "Fed": 4,
        "D": 5 * np.exp(-0.2 * T) / (1 + T / 2),
        "Still": np.where(T < 1.25, 2, 0.5),
        "Set": 1 + T,
        "x": 2.5 - 1.5 * T,
        "y": [0, 0.5, 1, 1, 1, 2],
        "slope": 100,
    }
    assert_solves(model, expected)


def test_events(problem):
    counters = ["resets", "at", "after", "first", "never", "soon", "exact", "p", "q", "late", "seen"]
    model = problem(
        compartment("cell", 1),
        species("S", "cell", concentration=8),
        species("Given", "cell", concentration=1),
        parameter("x", 0),
        *(parameter(name, 0) for name in counters),
        rate("x", "1"),
        event("reset", "x >= 0.8", {"x": "0"}),
        event("count", "x >= 0.8", {"resets": "resets + 1", "seen": "x"}),
        event("divide", "time >= 1", {"cell": "2*cell", "Given": "6", "at": "1"}),
        event("later", "time > 1", {"after": "1"}),
        event("begin", "time >= 0", {"first": "1"}, at_start=True),
        event("begun", "time >= 0", {"never": "1"}),
        event("just", "time > 0", {"soon": "1"}),
        event("equal", "time == 1.2", {"exact": "1"}),
        event("second", "time >= 1.7 && resets > 1", {"p": "2*p + 1"}, early=False, priority="1"),
        event("before", "time >= 1.7 && resets > 1", {"p": "5"}, priority="2"),
        event("cascade", "p > 10", {"q": "p"}),
        event("too_late", "time >= 9", {"late": "1"}),
    )
    expected = {
        "x": T % 0.8,
        "resets": T // 0.8,
        "seen": 0.8 * (T > 0.8),
        "S": np.where(T >= 1, 4, 8),
        "Given": np.where(T >= 1, 3, 1),
        "at": T >= 1,
        "after": T > 1,
        "first": 1,
        "never": 0,
        "soon": T > 0,
        "exact": T > 1.2,
        "q": 11 * (T > 1.7),
        "late": 0,
    }
    assert_solves(model, expected)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log(2, x) + log10(x) + ln(x)", lambda x: math.log2(x) + math.log10(x) + math.log(x)),
        ("root(3, x) - sqrt(x) + x^2.5", lambda x: x ** (1 / 3) - x**0.5 + x**2.5),
        ("sec(x) + csch(x) + coth(x)", lambda x: 1 / math.cos(x) + 1 / math.sinh(x) + 1 / math.tanh(x)),
        (
            "arcsinh(-x) + arccosh(1 + x) + arctanh(x/4)",
            lambda x: math.asinh(-x) + math.acosh(1 + x) + math.atanh(x / 4),
        ),
        ("arcsec(1 + x) + arccot(x)", lambda x: math.acos(1 / (1 + x)) + math.atan(1 / x)),
        ("pi*exponentiale*abs(-x)", lambda x: math.pi * math.e * x),
        ("piecewise(1, 0.5 < x < 2, 2, x == 2, 3)", lambda x: 1 if 0.5 < x < 2 else 2 if x == 2 else 3),
        ("piecewise(1, xor(x > 0.5, x >= 2, !(x != 3)), 0)", lambda x: (x > 0.5) ^ (x >= 2) ^ (x == 3)),
        ("x*(floor(-2.5) + ceil(2.5) + factorial(4))", lambda x: 24 * x),
        (" + ".join(["x"] * 900), lambda x: 900 * x),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_mathematics(tmp_path, formula, expected):
    (tmp_path / "model.xml").write_text(sbml(parameter("x"), parameter("y"), rule("y", formula)))
    term = read_sbml(tmp_path / "model.xml", Notes()).rules["y"]
    for x in (0.5, 1, 2, 3):
        assert term.evaluate({"x": x}) == pytest.approx(float(expected(x)))


def test_a_problem_file_fits_the_parameters_that_it_lists(problem):
    model = problem(*DECAY, parameters={"k": {"min": 0.01, "max": 10}}, states={"A": "free"})
    result = ode.fit(model, {"t": T[1:], "A": 5 * np.exp(-1.3 * T[1:])}, seed=1)
    assert result.converged
    assert result.parameters == pytest.approx({"k": 1.3, "A(0)": 5}, rel=1e-5)


def test_only_states_that_cannot_fall_below_zero_get_that_bound(problem):
    drained = species("Drained", "cell", concentration=1), reaction("drain", {"Drained": 1}, {}, "k")
    follows = species("Follows", "cell", concentration=0), reaction("make", {}, {"Follows": 1}, "Drained")
    back = species("B", "cell", concentration=0), reaction("both", {"A": 1}, {"B": 1}, "k*A - B")
    states = checked(problem(*DECAY, *drained, *follows, *back)).states
    assert {name: own.low for name, own in states.items()} == {"A": 0, "B": 0, "Drained": -np.inf, "Follows": -np.inf}


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
DOUBLING = [function(f"f{k + 1}", f"lambda(x, f{k}(f{k}(x)))") for k in range(40)]
MANY = [part for k in range(MOST_STATES) for part in (parameter(f"x{k}", 1), rate(f"x{k}", "1"))]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([algebraic("A - k")], "algebraic rules are not"),
        ([reaction("quick", {"A": 1}, {}, "A", fast=True)], "reaction 'quick': fast reactions are not"),
        ([reaction("lagged", {"A": 1}, {}, "delay(A, 1)")], "'lagged': delays are not"),
        ([event("e", "A < 1", {"A": "3"}, delay="1")], "event 'e': events with delays are not"),
        ([event("e", "A < 1", {"A": "3"}, priority="A")], "priorities that are not plain numbers"),
        ([event("e", "A == 1", {"A": "3"})], "for equality is not supported"),
        ([constraint("A > 0")], "constraints are not"),
        ([reaction("lawless", {"A": 1}, {}, None)], "without a kinetic law"),
        ([reaction("r", {"A": 1}, {}, "floor(time)")], "floor is supported only of fixed numbers"),
        ([reaction("r", {"A": 1}, {}, "kk")], "Unknown name 'kk'"),
        ([reaction("r", {"Z": 1}, {}, "k")], "no species 'Z'"),
        ([parameter("j"), reaction("r", {"A": 1}, {}, "j")], "'j' has no value"),
        ([parameter("j"), rule("j", "2*k"), rule("k", "j")], "in a circle: k -> j -> k"),
        ([rate("A", "1")], "both a rule and reactions change A"),
        ([parameter("A", 1)], "the same id"),
        ([function("f", "lambda(x, f(x))"), rule("k", "f(A)")], "calls itself"),
        ([function("f0", "lambda(x, x*sin(x))"), *DOUBLING, rule("k", "f40(A)")], "too large"),
        (MANY, f"{MOST_STATES + 1} states, and the limit is {MOST_STATES}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_supported_is_refused_by_name(problem, parts, message):
    with pytest.raises(InputError, match=f"model.xml.*{message}"):
        checked(problem(*DECAY, *parts))


def test_a_required_package_is_refused_only_where_it_is_used(problem):
    assert list(checked(problem(text=sbml(*DECAY, root=COMP))).states) == ["A"]
    submodel = '<comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="m"/></comp:listOfSubmodels>'
    with pytest.raises(InputError, match="the SBML package 'comp' is not supported"):
        checked(problem(text=sbml(*DECAY, root=COMP, more=submodel)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,A\n0,1\n", "not valid XML"),
        ("<html></html>", "not valid SBML"),
        (sbml(*DECAY).replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml'), "DOCTYPE"),
        (sbml(*DECAY).replace('size="2"', 'size="two"'), "line 4: this is not valid SBML"),
        ("<a>" * 5000 + "</a>" * 5000, "nested more than"),
    ],
    ids=lambda value: value[:15],
)
def test_what_is_no_model_is_refused(problem, text, message):
    with pytest.raises(InputError, match=message):
        checked(problem(text=text))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"equations": {"B": "-B"}}, r"has no \[equations\]"),
        ({"parameters": {"A": {}}}, "already gives 'A' its value"),
        ({"states": {"A": "free"}}, "computes 'twice' from the initial value of A"),
        ({"sbml": "https://example.invalid/model.xml"}, "only local files are read"),
    ],
)
def test_a_problem_file_cannot_contradict_its_model(problem, sections, message):
    with pytest.raises(InputError, match=message):
        checked(problem(*DECAY, parameter("twice"), initially("twice", "2*A"), **sections))
