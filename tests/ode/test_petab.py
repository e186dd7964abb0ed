"""PEtab problems against closed forms, and a slice of the format's own suite and of its published problems."""

import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from petab import v1, v2
from petab_files import compartment, initially, parameter, reaction, sbml, species, write_problem
from scipy import stats

from scanfit import InputError, ode
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.petab.formulas import formula
from scanfit.ode.problem.petab.tables import Row
from scanfit.ode.problem.priors import VALUE
from scanfit.runtime.errors import Notes

pytestmark = pytest.mark.filterwarnings("ignore:The .* is deprecated")  # of how it calls pandas

TRIAL = Path(__file__).parents[2] / "scripts" / "trials" / "petab.py"
# A' = supply - k A, so A = supply/k + (A0 - supply/k) exp(-k t).
MODEL = sbml(
    compartment("cell", 2),
    species("A", "cell", concentration=0),
    *map(parameter, ["k", "supply", "dose", "start"], [9, None, 1, 1]),
    initially("supply", "2*dose"),
    initially("A", "start"),
    reaction("gain", {}, {"A": 1}, "cell*supply"),
    reaction("loss", {"A": 1}, {}, "cell*k*A"),
)
FIRST = {
    "parameter": """
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
        k           | log10          | 1e-3       | 1e3        | 0.5          | 1
        high        | lin            | 0          | 10         | 3            | 1
        gel         | log            | 0.1        | 10         | 1.5          | 1
        sd          | lin            |            |            | 0.2          | 0
    """,
    "condition": """
        conditionId | dose | A
        rest        | 0.5
        usual
        raised      | high | NaN
        emptied     | high | 0
    """,
    "observable": """
        observableId | observableFormula           | noiseFormula        | observableTransformation | noiseDistribution
        blot         | observableParameter1_blot*A | noiseParameter1_blot | log10                   | normal
        level        | A                           | 0.1 + sd*level      | lin                      | laplace
        unmeasured   | A                           | 1
    """,
    "measurement": """
        observableId|preequilibrationConditionId|simulationConditionId|time|measurement|observableParameters|noiseParameters
        level | rest | raised  | 1   | 6.1
        blot  |      | usual   | 2   | 4.2 | gel | sd
        blot  |      | usual   | 1   | 4.5 | 2   | 0.3
        level | rest | emptied | 1   | 4.6
        level | rest | usual   | 0   | 2.2
        level |      | usual   | inf | 3.9
        level | rest | usual   | 1   | 2.7
    """,
}
SECOND = {
    "parameter": """
        parameterId | lowerBound | upperBound | nominalValue | estimate
        decay       | 1e-3       | 1e3        | 0.5          | true
        high        | 0          | 10         | 3            | true
    """,
    "mapping": "petabEntityId | modelEntityId\n decay | k",
    "condition": """
        conditionId | targetId | targetValue
        rest        | dose     | 0.5
        squared     | start    | high^2
        halved      | start    | high/2
        dosed       | dose     | high
        fed         | supply   | high + 1
        injected    | A        | A + 5
    """,
    "experiment": """
        experimentId | time | conditionId
        settled      | -inf | rest
        settled      | 10   | dosed
        stepped      | 0    | squared
        stepped      | 1    | fed
        stepped      | 1    | injected
        stepped      | 2    | injected
        late         | 5    | halved
    """,
    "observable": """
        observableId | observableFormula | noiseFormula | noiseDistribution | observablePlaceholders
        level        | A + offset        | 0.5          | log-normal        | offset
    """,
    "measurement": """
        observableId | experimentId | time | measurement | observableParameters
        level        | stepped      | 2    | 9           | 0
        level        | settled      | 11   | 2           | 0
        level        | stepped      | 1    | 9           | high
        level        | late         | 6    | 2           | 0
        level        |              | 1    | 2           | 0
    """,
}


def relaxed(start, supply, time, k=0.5):
    return supply / k + (start - supply / k) * math.exp(-k * time)


def first_values(k=0.5, high=3, gel=1.5):
    rested = 1 / k
    return [
        relaxed(rested, 2 * high, 1, k),
        gel * relaxed(1, 2, 2, k),
        2 * relaxed(1, 2, 1, k),
        relaxed(0, 2 * high, 1, k),
        rested,
        2 / k,
        relaxed(rested, 2, 1, k),
    ]


@pytest.fixture
def written(tmp_path):
    """A problem, with one piece of text replaced in one of its tables."""

    def write(version, kind=None, old="", new="", **tables):
        tables = (FIRST if version == 1 else SECOND) | tables
        if kind:
            assert old in tables[kind]
            tables[kind] = tables[kind].replace(old, new, 1)
        return write_problem(tmp_path / "problem", version, MODEL, **tables)

    return write


def test_version_1_and_the_tables_that_are_written_back(written, cli, tmp_path):
    path = written(1)
    printed = cli.json("ode", "evaluate", path, "--values", "gel=1.25", "--petab", tmp_path / "out")
    simulations = v1.get_simulation_df(tmp_path / "out" / "simulations.tsv")
    model = np.array(first_values(gel=1.25))
    np.testing.assert_allclose(simulations["simulation"], model, rtol=1e-7)
    measured, blots = np.array([6.1, 4.2, 4.5, 4.6, 2.2, 3.9, 2.7]), [1, 2]
    logs = stats.laplace.logpdf(measured, model, 0.1 + 0.2 * model)
    logs[blots] = stats.lognorm.logpdf(measured[blots], np.log(10) * np.array([0.2, 0.3]), scale=model[blots])
    assert printed["nllh"] == pytest.approx(-logs.sum())
    theirs = v1.Problem.from_yaml(path)
    theirs.parameter_df = v1.get_parameter_df(tmp_path / "out" / "parameters.tsv")
    assert theirs.parameter_df["nominalValue"].tolist() == [0.5, 3, 1.25, 0.2]
    v1.check_parameter_df(theirs.parameter_df)
    llh = v1.calculate_llh(theirs.measurement_df, simulations, theirs.observable_df, theirs.parameter_df)
    assert printed["nllh"] == pytest.approx(-llh)


def test_version_2_with_periods_formulas_and_a_mapping(written, tmp_path):
    ode.write_petab(written(2), None, tmp_path)
    injected = relaxed(9, 2, 1) + 5
    expected = [relaxed(injected, 4, 1) + 5, 2, injected + 3, relaxed(1.5, 2, 1), relaxed(1, 2, 1)]
    simulations = v1.get_simulation_df(tmp_path / "simulations.tsv")
    np.testing.assert_allclose(simulations["simulation"], expected, rtol=1e-7)
    parameters = v2.ParameterTable.from_tsv(tmp_path / "parameters.tsv").parameters
    assert [own.nominal_value for own in parameters] == [0.5, 3]


def test_a_fit_finds_planted_values_that_the_table_does_not_hold(written, cli, tmp_path):
    planted = {"k": 2.0, "high": 0.7, "gel": 4.0}
    lines = FIRST["measurement"].strip().splitlines()
    rows = [line.split("|") for line in lines[1:]]
    rows = ["|".join([*row[:4], repr(y), *row[5:]]) for row, y in zip(rows, first_values(**planted), strict=True)]
    observable = FIRST["observable"].replace("0.1 + sd*level", "0.1").replace("laplace", "normal")
    path = written(1, measurement="\n".join([lines[0], *rows]), observable=observable)
    printed = cli.json("ode", "fit", path, "--seed", 1, "--profile", "--petab", tmp_path / "out")
    assert {name: own["value"] for name, own in printed["parameters"].items()} == pytest.approx(planted, rel=1e-4)
    table = v1.get_parameter_df(tmp_path / "out" / "parameters.tsv")
    assert table["nominalValue"].to_dict() == pytest.approx(planted | {"sd": 0.2}, rel=1e-4)


def test_simulate_takes_the_nominal_values_and_any_times(written):
    result = ode.simulate(written(1), {}, times=[0, 4])
    own = result.curves.experiment == result.experiments.index("rest:raised")
    np.testing.assert_allclose(result.curves.states[own, 0], [2, relaxed(2, 6, 4)], rtol=1e-6)
    usual = result.curves.experiment == result.experiments.index("usual")
    np.testing.assert_allclose(result.measured[usual, 0], [2, 2 * relaxed(1, 2, 4)], rtol=1e-6)


def test_simulated_noise_has_each_measurements_own_sigma(written):
    header = FIRST["measurement"].strip().splitlines()[0]
    rows = "blot||usual|1|1|1|1e-9\nblot||usual|2|1|1|gel\nlevel||usual|1|1||gel\nlevel||usual|2|1||1e-9"
    observable = FIRST["observable"].replace("0.1 + sd*level", "noiseParameter1_level")
    path = written(1, measurement=f"{header}\n{rows}", observable=observable)
    result = ode.simulate(path, {}, stated_noise=True, seed=1)
    assert np.isclose(result.measured, result.curves.observed).tolist() == [[True, False], [False, True]]


def test_no_file_of_the_problem_is_replaced(written, cli):
    path = written(1)
    before = (path.parent / "parameters.tsv").read_text()
    assert "part of the problem" in cli.refuses("ode", "fit", path, "--petab", path.parent)
    assert (path.parent / "parameters.tsv").read_text() == before


@pytest.mark.parametrize(
    "text",
    [
        "-a^2 + 2^-a - a/b/2 + a^b^2",
        "a - b - (a - b) * -b + 1e-1",
        "log(a) + log(a, b) + log2(a) + log10(b) + ln(b) + pow(a, b)",
        "min(a, b) * max(a, b) + sign(a - b) + arccoth(b) + sech(a)",
        "piecewise(1, a > b || a < b && false, 2, !(a == b), 3)",
    ],
)
def test_formulas_mean_what_the_library_says(text):
    ours = formula(Row("here", {"f": text}), "f")
    theirs = v1.math.sympify_petab(text)
    for values in ({"a": 1.5, "b": 2.5}, {"a": 3.0, "b": 2.0}, {"a": 2.0, "b": 2.0}):
        expected = float(theirs.subs({symbol: values[symbol.name] for symbol in theirs.free_symbols}))
        assert ours.evaluate(values) == pytest.approx(expected)


def test_no_formula_reaches_sympy(written):
    path, seen = written(2), set()
    load(path, None, Notes())
    sys.setprofile(lambda frame, event, what: seen.add(frame.f_globals.get("__name__", "").partition(".")[0]))
    try:
        load(path, None, Notes())
    finally:
        sys.setprofile(None)
    assert "antlr4" in seen and "sympy" not in seen


@pytest.mark.parametrize(
    ("name", "numbers", "distribution"),
    [
        ("normal", "4;2", stats.norm(4, 2)),
        ("laplace", "3;5", stats.laplace(3, 5)),
        ("cauchy", "3;5", stats.cauchy(3, 5)),
        ("log-normal", "1;0.5", stats.lognorm(0.5, scale=math.e)),
        ("log-laplace", "1;0.5", stats.loglaplace(2, scale=math.e)),
        ("log-uniform", "2;8", stats.loguniform(2, 8)),
        ("gamma", "3;2", stats.gamma(3, scale=2)),
        ("chisquare", "4", stats.chi2(4)),
        ("exponential", "3", stats.expon(scale=3)),
        ("rayleigh", "3", stats.rayleigh(scale=3)),
    ],
)
def test_priors_of_version_2_are_cut_at_the_bounds(written, name, numbers, distribution):
    table = SECOND["parameter"].replace("estimate", "estimate | priorDistribution | priorParameters")
    high = load(written(2, parameter=f"{table.rstrip()} | {name} | {numbers}"), None, Notes())[0].parameters["high"]
    x = np.linspace(high.low, high.high, 1001)[1:]
    expected = np.log(distribution.cdf(10) - distribution.cdf(0)) - distribution.logpdf(x)
    np.testing.assert_allclose(high.prior.cost.evaluate({VALUE: x}), expected)
    assert high.prior.mode == pytest.approx(x[expected.argmin()], abs=0.011)


def test_priors_of_version_1_may_be_of_the_logarithm(written):
    columns = "objectivePriorType | objectivePriorParameters | initializationPriorType | initializationPriorParameters"
    table = FIRST["parameter"].replace("estimate", f"estimate | {columns}")
    table = table.replace("0.5          | 1", "0.5 | 1 | parameterScaleNormal | -1;2 | parameterScaleUniform | -2;5")
    k = load(written(1, parameter=table), None, Notes())[0].parameters["k"]
    assert k.prior.cost.evaluate({VALUE: 10.0}) == pytest.approx(-stats.norm(-1, 2).logpdf(1))
    assert (k.prior.mode, *k.guess) == pytest.approx((0.1, 0.01, 1000))


@pytest.mark.parametrize(
    ("version", "kind", "old", "new", "message"),
    [
        (1, "parameter", "1e-3", "-3", "parameters.tsv, line 2: .* values, not logarithms"),
        (1, "parameter", "| 10  ", "| -1", "line 3: the bounds are crossed"),
        (1, "parameter", "log10", "log2", "Unknown parameterScale 'log2'"),
        (1, "parameter", "| 0.2", "| ", "line 5: nominalValue is blank"),
        (1, "parameter", "gel ", "high", "'high' is already defined"),
        (1, "condition", "dose", "does", "Unknown target 'does'. Did you mean 'dose'"),
        (1, "condition", "dose", "k", "the parameter table sets 'k'"),
        (1, "condition", "high", "hihg", "conditions.tsv, line 4, dose: Unknown name 'hihg'"),
        (1, "observable", "noiseFormula", "noise", "lacks the column noiseFormula"),
        (1, "observable", "*A", "*B", "line 2, observableFormula: Unknown name 'B'"),
        (1, "observable", "*A", "*A.real", "cannot read the formula"),
        (1, "observable", "*A", "*print(A)", "the function 'print'"),
        (1, "measurement", "raised", "risen", "line 2: Unknown condition 'risen'"),
        (1, "measurement", "level |", "levle |", "Unknown observable 'levle'"),
        (1, "measurement", "gel", "gel;1", "has 2 values, but its observable has 1"),
        (1, "measurement", "gel", "A", "Unknown parameter 'A'"),
        (1, "measurement", "4.2", "0", "line 3: .* on a log scale"),
        (1, "measurement", "0.3", "0", "line 4: the noise of this measurement is 0"),
        (2, "measurement", "| 11", "| 9", "before the experiment begins, at 10"),
        (2, "measurement", "late", "early", "Unknown experiment 'early'"),
        (2, "experiment", "| fed", "| injected", "'A' is changed at the same time"),
        (2, "condition", "high^2", "A", "in a circle"),
    ],
)
def test_a_fault_in_a_table_is_named_with_its_line(written, version, kind, old, new, message):
    with pytest.raises(InputError, match=message):
        load(written(version, kind, old, new), None, Notes())


@pytest.mark.parametrize(
    ("version", "old", "new", "message"),
    [
        (1, "model.xml", "https://example.invalid/model.xml", "only local files are read"),
        (2, "measurements.tsv", "s3://bucket/measurements.tsv", "only local files are read"),
        (1, "- model.xml", "- model.xml\n  - model.xml", "2 models are not supported"),
        (2, "language: sbml", "language: pysb", "models in pysb are not supported"),
        (2, "format_version", "extensions: {sciml: {version: '1', required: true}}\nformat_version", "'sciml'"),
        (2, "2.0.0", "3.0.0", "only 1 and 2 are supported"),
        (2, "measurement_files", "measurements", "this is not PEtab version 2"),
        (1, "format_version", "version", "no format_version"),
        (1, "problems:", "problems: [", "not valid YAML"),
        (1, "conditions.tsv", "absent.tsv", "absent.tsv"),
    ],
)
def test_a_fault_in_the_yaml_file_is_named(written, cli, version, old, new, message):
    path = written(version)
    path.write_text(path.read_text().replace(old, new))
    assert message in cli.refuses("ode", "evaluate", path)


def test_the_extra_is_named_where_it_is_missing(written, cli, monkeypatch):
    path = written(1)
    for name in [name for name in sys.modules if name.startswith("scanfit.ode.problem.petab.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "petab.v1", None)
    assert "pip install 'scanfit[petab]'" in cli.refuses("ode", "evaluate", path)


@pytest.mark.parametrize("case", ["v1.0.0/0018", "v2.0.0/0023", "v2.0.0/0030"])
def test_cases_of_the_formats_own_suite(shared, tmp_path, case):
    assert runpy.run_path(str(TRIAL))["faults_of_case"](shared / "ode" / "petab_suite" / case, tmp_path) == []


def test_a_published_problem_has_its_published_likelihood(shared):
    path = shared / "ode" / "petab" / "Boehm_JProteomeRes2014" / "Boehm_JProteomeRes2014.yaml"
    assert ode.evaluate(path).nllh == pytest.approx(138.2220, abs=0.001)
