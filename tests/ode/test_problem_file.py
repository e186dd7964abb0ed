"""What a problem file may say, and what it is told when it says it wrongly. Nothing here is compiled."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest

from scanfit import InputError
from scanfit.ode.problem.loading import load
from scanfit.runtime.errors import Notes

MODEL = {
    "equations": {"gut": "-ka*gut", "c": "ka*gut - ke*c"},
    "parameters": {"ka": {"min": 0}, "ke": {"min": 0}, "tlag": {"min": 0}},
    "states": {"gut": 0, "c": 0},
}
TABLE = {"t": [0, 1, 24, 48], "c": [0.1, 2, 1, 0.5]}
VALUES = {"ka": 1.0, "ke": 0.1, "tlag": 0.25, "gut": 0.0, "c": 8.0, "gut (infusion)": 0.0}


def read(change, table=TABLE):
    notes = Notes()
    return *load(MODEL | change, table, notes), notes


def jumps(problem, experiment=""):
    """Each occasion's time, the state that it changes, and that state's new value."""
    own = problem.experiments[experiment]
    found = []
    for event in problem.events:
        for row in own.schedule.get(event.name, ()):
            values = VALUES | problem.constants | own.constants | dict(zip(problem.event_columns, row, strict=True))
            when = float(event.time.evaluate(values))
            found += [(when, state, float(term.evaluate(values))) for state, term in event.changes.items()]
    return sorted(found)


@pytest.mark.parametrize(
    ("dose", "expected"),
    [
        ({"at": [0, 12]}, [(0, 100), (12, 100)]),
        ({"times": [0, 12], "amount": [100, 50]}, [(0, 100), (12, 50)]),
        ({"time": "tlag + 2", "amount": "50*ka"}, [(2.25, 50)]),
        ({"at": [0, "8*tlag"], "lag": 1}, [(1, 100), (3, 100)]),
        ({"at": 0, "every": 12, "count": 3, "lag": "tlag"}, [(0.25, 100), (12.25, 100), (24.25, 100)]),
        ({"at": [0, 5], "every": 24, "until": 24}, [(0, 100), (5, 100), (24, 100)]),
        ({"at": 6, "every": 20}, [(6, 100), (26, 100), (46, 100)]),
        ({"at": 0, "every": "tlag", "count": 2}, [(0, 100), (0.25, 100)]),
        ({"file": {"t": [3, 1, 2], "mg": [5, 7, np.nan]}, "amount": "2*mg"}, [(1, 14), (3, 10)]),
        (
            {
                "file": {"h": [0, 30], "ii": [4, None], "more": [1, None]},
                "time": "h",
                "every": "ii",
                "count": "more + 1",
            },
            [(0, 100), (4, 100), (30, 100)],
        ),
    ],
)
def test_doses_are_laid_out(dose, expected):
    problem, _, notes = read({"doses": [{"state": "gut", "amount": 100} | dose]})
    assert jumps(problem) == [(time, "gut", amount) for time, amount in expected]
    assert not [note for note in notes if note.startswith("Warning")]


def test_a_hundred_doses_are_one_formula():
    problem, *_ = read({"doses": {"state": "gut", "amount": list(range(100)), "at": np.arange(100) / 4}})
    assert len(problem.events) == 1 and len(jumps(problem)) == 100


def test_dirac_is_a_dose():
    equations = {"gut": "-ka*gut + 2*(50*dirac(t - 12) - dirac(tlag - t)/4)", "c": "ka*gut - ke*c - c/2*dirac(t - 12)"}
    problem, *_ = read({"equations": equations})
    assert jumps(problem) == [(0.25, "gut", -0.5), (12, "c", 4), (12, "gut", 100)]
    assert problem.equations["gut"].evaluate(VALUES | {"gut": 3}) == -3


def test_an_infusion_is_a_rate_that_goes_on_and_off_and_a_blank_rate_is_a_bolus():
    table = {"t": [0, 10], "amt": [6, 5], "rate": [3, None]}
    problem, *_ = read({"doses": {"state": "gut", "amount": "amt", "rate": "rate", "file": table}})
    assert jumps(problem) == [(0, "gut (infusion)", 3), (2, "gut (infusion)", -3), (10, "gut", 5)]
    assert problem.equations["gut"].evaluate(VALUES | {"gut (infusion)": 3}) == 3
    problem, *_ = read({"doses": {"state": "gut", "amount": 1, "duration": "tlag", "at": 1}})
    assert jumps(problem) == [(1, "gut (infusion)", 4), (1.25, "gut (infusion)", -4)]


def test_doses_in_the_data_start_each_experiment():
    table = {
        "id": [1, 1, 1, 2, 2, 2],
        "t": [0, 1, 2, 5, 6, 7],
        "amt": [10, 0, 0, 20, ".", 30],
        "c": [".", 3, 2, ".", 5, 4],
        "kg": [70, 70, 70, 50, 50, 50],
    }
    change = {"data": {"experiment": "id"}, "doses": {"state": "gut", "amount": "amt/kg"}}
    problem, data, _ = read(change, table)
    assert data.initial_times.tolist() == [0, 5]
    assert jumps(problem, "1") == [(0, "gut", 1 / 7)] and jumps(problem, "2") == [(5, "gut", 0.4), (7, "gut", 0.6)]


def test_doses_for_some_experiments_and_amounts_that_are_constant_in_each():
    table = {"arm": list("aabb"), "t": [0, 2, 0, 2], "c": [0, 1, 0, 2], "mg": [5, 5, 9, None]}
    change = {
        "data": {"experiment": "arm"},
        "doses": [
            {"state": "gut", "amount": "mg", "at": 0},
            {"state": "gut", "amount": 1, "at": 1, "experiments": "a"},
        ],
        "experiments": {"b": {"events": [{"at": 1.5, "set": {"c": "c/2"}}]}},
    }
    problem, *_ = read(change, table)
    assert jumps(problem, "a") == [(0, "gut", 5), (1, "gut", 1)]
    assert jumps(problem, "b") == [(0, "gut", 9), (1.5, "c", 4)]


def test_a_dose_at_a_measurement_is_before_it_despite_rounding_unless_told_otherwise():
    table, dose = {"t": [0, 0.3, 1], "c": [1, 2, 3]}, {"state": "c", "amount": 1, "at": 0, "every": 0.1, "count": 4}
    problem, _, notes = read({"doses": dose}, table)
    assert jumps(problem)[-1][0] == 0.3 and 'measured = "before"' in notes[-1]
    problem, _, notes = read({"doses": dose | {"measured": "before"}}, table)
    assert 0.3 < jumps(problem)[-1][0] < 0.3 + 1e-8 and "Warning" not in notes[-1]


@pytest.mark.parametrize(
    ("when", "holds"),
    [
        ("c > 5", True),
        ("c <= 5", False),
        ("1 < c < 7", False),
        ("(c + 1)*2 > 5 and (gut > 1 or ka >= 1)", True),
        ("(c < 5) | (gut > 1) & (c > 1)", False),
    ],
)
def test_conditions(when, holds):
    problem, *_ = read({"events": [{"when": when, "set": {"c": 0}}]})
    assert (problem.events[0].condition.evaluate(VALUES) >= 0) == holds


def test_a_column_is_a_constant_or_an_input_as_it_behaves():
    table = {"run": list("aaabb"), "t": [0, 1, 2, 0, 2], "c": [1] * 5, "T": [3, 3, 3, 4, 4], "u": [0, None, 4, 1, 1]}
    change = {"data": {"experiment": "run"}, "equations": {"gut": "T", "c": "u*w"}}
    inputs = {"w": {"times": [0, 1], "values": [5, 6], "interpolation": "step"}}
    problem, *_ = read(change | {"inputs": inputs}, table)
    a, b = problem.experiments.values()
    assert (a.constants, b.constants) == ({"T": 3}, {"T": 4})
    assert a.inputs["u"].at([0.5, 9]).tolist() == [1, 4] and b.inputs["w"].at([0.99, 1]).tolist() == [5, 6]


def test_a_long_table_equals_its_wide_one_and_may_hold_an_input():
    wide = pd.DataFrame(TABLE | {"gut": [4, 3, None, 1], "u": [1, 2, 3, 4]})
    long = wide.melt("t", var_name="what", value_name="y").dropna().sample(frac=1, random_state=1)
    change = {"equations": {"gut": "u - ka*gut", "c": "-ke*c"}}
    _, expected, _ = read(change, wide)
    for section in ({}, {"observable": "what", "value": "y"}):
        problem, data, notes = read(change | {"data": section}, long)
        assert data.values.tolist() == expected.values.tolist() and data.times.tolist() == expected.times.tolist()
        assert problem.experiments[""].inputs["u"].at(12.5) == 2.5 and not any("Warning" in note for note in notes)
    assert "left out the rows of u" in read({}, long)[2][-1]


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["2031-02-27", "2031-03-01"], {}, [0, 2]),
        (["2032/2/27", "2032/03/01 12:00"], {}, [0, 3.5]),
        (["27/02/2031", "01/03/2031"], {}, [0, 2]),
        (["2/27/2031 11:00 PM", "3/1/2031 12:00 AM"], {"time_unit": "h"}, [0, 25]),
        (["01.02.2031", "01.03.2031"], {}, [0, 28]),
        (["01/02/2031", "01/03/2031"], {"date_format": "%m/%d/%Y"}, [0, 1]),
        (["27-Feb-31", "1 March 2031"], {}, [0, 2]),
        (["Feb 27, 2031", "steady"], {}, [0, np.inf]),
        ([20310227, 20310301], {"date_format": "%Y%m%d"}, [0, 2]),
        (["2031-03-30T00:00:00+01:00", "2031-03-30T04:00:00+02:00"], {"time_unit": "hours"}, [0, 3]),
        (["2031-03-02", "2031-03-15"], {"initial_time": dt.date(2031, 3, 1), "time_unit": "weeks"}, [1 / 7, 2]),
        (pd.to_datetime(["2031-02-27", "2031-03-01"]), {}, [0, 2]),
        (pd.to_datetime(["2031-02-27", "2031-03-01"], utc=True), {}, [0, 2]),
        ([dt.date(2031, 2, 27), dt.date(2031, 3, 1)], {}, [0, 2]),
        (["8:30", "36:00:36"], {}, [8.5, 36.01]),
        (["0:30", "1:00"], {"date_format": "%M:%S", "time_unit": "seconds"}, [30, 60]),
        ([dt.timedelta(0), dt.timedelta(days=1, hours=2)], {}, [0, 26]),
        (pd.to_timedelta([0, 90], unit="min"), {"time_unit": "min"}, [0, 90]),
    ],
)
def test_dates_and_clock_times(cells, settings, expected):
    assert read({"data": settings}, {"t": cells, "c": [1, 2]})[1].times == pytest.approx(expected)


def test_each_experiment_counts_from_its_own_first_date_and_so_do_its_doses():
    table = {"id": list("aabb"), "t": ["2031-03-01", "2031-03-09", "2031-03-03", "2031-03-06"], "c": [1, 2, 3, 4]}
    dose = {"state": "gut", "amount": 1, "at": ["2031-03-04", dt.datetime(2031, 3, 5, 12)]}
    problem, data, _ = read({"data": {"experiment": "id"}, "doses": dose}, table)
    assert data.times.tolist() == [0, 8, 0, 3]
    assert [[jump[0] for jump in jumps(problem, name)] for name in "ab"] == [[3, 4.5], [1, 2.5]]


def test_the_steady_state_before_may_differ_between_experiments():
    table = {"id": list("abc"), "t": [1, 1, np.inf], "c": [1, 2, 3]}
    experiments = {"a": {"steady_state": False}, "b": {"steady_state": {"constants": {"ke": "ka"}}}}
    change = {"data": {"experiment": "id", "initial_time": 0}, "steady_state": {"constants": {"ka": 0}}}
    problem, *_ = read(change | {"experiments": experiments}, table)
    assert [own.before for own in problem.experiments.values()] == [None, {"ka": 0, "ke": "ka"}, {"ka": 0}]


@pytest.mark.parametrize(
    ("entry", "sigma", "fitted"),
    [
        ({"sigma": 0.5}, 0.5, []),
        ({"sigma": "sd (mg)"}, 3, []),
        ({"sigma": "sd (mg)", "weight": 4}, 1.5, []),
        ({"sigma": "ke*`sd (mg)` + 0.1*y"}, 0.3 + 1.6, []),
        ({"sigma": "fit"}, 7, ["sigma_y"]),
        ({"noise": "Laplace"}, 7, ["sigma_y"]),
        ({"noise": "negative binomial", "size": 4}, 0.5, []),
    ],
)
def test_sigma_is_a_number_a_column_a_parameter_or_a_formula(entry, sigma, fitted):
    table = {"t": [1, 2], "y": [1, 2], "sd (mg)": [3, 4]}
    problem, data, _ = read({"data": {"initial_time": 0}, "observables": {"y": {"formula": "2*c"} | entry}}, table)
    values = VALUES | {"sigma_y": 7} | dict(zip(problem.placeholders, data.row_numbers[0], strict=True))
    assert problem.by_likelihood and problem.observables["y"].noise.sigma.evaluate(values) == pytest.approx(sigma)
    assert list(problem.parameters)[3:] == fitted


def test_weights_that_cancel_the_sigmas_are_pointed_out():
    table = TABLE | {"gut": [1, 2, 3, 4]}
    for change in ({"observables": {"c": {"sigma": 2}, "gut": {}}}, {"fit": {"sigma": 2, "weights": "range"}}):
        problem, _, notes = read(change, table)
        assert not problem.by_likelihood and "cancels the size of its sigmas" in notes[-1]


def test_a_value_that_no_parameter_could_explain_is_left_out_with_a_warning():
    _, data, notes = read({"fit": {"noise": "log-normal"}})
    assert data.times.tolist() == [1, 24, 48] and "Left out 1 value of c at the initial time" in notes[-1]
    assert len(read({"fit": {"noise": "log-normal"}, "doses": {"state": "c", "amount": "ka", "at": 0}})[1].times) == 4


DOSE = {"state": "gut", "amount": 1}


@pytest.mark.parametrize(
    ("change", "columns", "message"),
    [
        ({"doses": DOSE}, {}, "say when it happens: at = [0, 12]"),
        ({"doses": {"amount": 1, "at": 0}}, {}, 'a dose needs its state and amount, such as state = "gut"'),
        ({"doses": DOSE | {"state": "gutt", "at": 0}}, {}, "Did you mean 'gut'?"),
        (
            {"doses": DOSE | {"at": "c"}},
            {},
            "`at` may use parameters, constants and the columns of its table, but not c",
        ),
        ({"doses": DOSE | {"at": [0, 1], "amount": [1]}}, {}, "a number for each of the listed times"),
        ({"doses": DOSE | {"at": 0, "count": 3}}, {}, "write every = 12"),
        ({"doses": DOSE | {"at": 0, "every": 0}}, {}, "`every` must be a positive number"),
        ({"doses": DOSE | {"at": 0, "every": 1e-9}}, {}, "The limit is 100,000"),
        ({"doses": DOSE | {"at": 0, "every": 1, "count": 2.5}}, {}, "`count` must be a whole number"),
        ({"doses": DOSE | {"at": 0, "every": "tlag"}}, {}, "give the `count` too"),
        ({"doses": DOSE | {"at": 0, "every": 1}}, {"t": [0, 1, 2, np.inf]}, "no steady state unless it stops"),
        ({"doses": DOSE | {"at": 0, "duration": -1}}, {}, "cannot be negative"),
        ({"doses": DOSE | {"at": -1}, "data": {"initial_time": 0}}, {}, "happens at -1, before the initial time 0"),
        ({"doses": DOSE | {"at": 0, "experiments": ["x"]}}, {}, "the data have no experiment x"),
        ({"doses": DOSE | {"at": "08:00"}}, {}, 'time_unit = "hours"'),
        ({"doses": DOSE | {"file": {"when": [1]}}}, {}, "lacks a column. Unknown column 't'"),
        ({"doses": DOSE | {"file": {"t": [1], "experiment": ["a"]}}}, {}, "name the data's column of experiments"),
        ({"doses": [[0, 100]]}, {}, "write each under its own [[doses]]"),
        ({"events": {"at": 1, "set": {"ke": 0}}}, {}, 'make it a state, with ke = "0"'),
        ({"events": {"at": 1}}, {}, 'set = { x = "x/2" }'),
        ({"events": {"when": "c == 1", "set": {"c": 0}}}, {}, "is not an inequality, such as 'x > 5'"),
        ({"events": {"when": "c > 1", "lag": 1, "set": {"c": 0}}}, {}, "so it takes no lag"),
        ({"equations": {"gut": "exp(dirac(t))", "c": "0"}}, {}, "dirac may only be scaled and added"),
        ({"equations": {"gut": "dirac(c - 1)", "c": "0"}}, {}, "use `when` under [[events]]"),
        ({"equations": {"gut": "dirac(2*t - 1)", "c": "0"}}, {}, "as in dirac(t - 12)"),
        ({"observables": {"c": "c + dirac(t)"}}, {}, "dirac may be used only in an equation"),
        ({"equations": {"gut": "-k9*gut", "c": "0"}}, {}, "list it under [parameters]: k9 = { min = 0 }"),
        ({"definitions": {"a": "b", "b": "1"}}, {}, "'b' is used before it is defined"),
        ({"constants": {"T": "temp"}}, {}, 'T = { column = "temp" }'),
        ({"constants": {"T": {"column": "u"}}}, {"u": [1, 1, 2, 1]}, "row 3: 'u' is 2, but 1 earlier"),
        ({"inputs": {"u": {}}}, {"t": [0, 1, 1, 2], "u": [1, 2, 3, 4]}, "two values at the time 1"),
        ({"inputs": {"u": {}}}, {"t": [0, 1, 2, np.inf], "u": [1, 2, 3, 4]}, "must keep its last value, 3"),
        ({"inputs": {"u": {"times": [0, 1], "values": [1]}}}, {}, "two lists of one length"),
        ({"inputs": {"u": {"interpolation": "cubic"}}}, {}, "The choices are: linear, step"),
        ({"states": {"gut": "u"}}, {"u": [1, 2, 3, 4]}, "but not u. An input varies"),
        ({"states": {"gut": "steady"}}, {}, "add the section [steady_state]"),
        ({"states": {"gut": 0}, "steady_state": {}}, {}, "give the value from which c settles"),
        ({"steady_state": {"ka": 0}}, {}, "constants = { ka = 0 }"),
        ({}, {"t": [-np.inf, 1, 2, 3]}, "row 1: the time of 'c' must be a finite number"),
        ({}, {"t": ["01/02/2031"] * 3 + ["02/02/2031"]}, 'date_format = "%d/%m/%Y" or "%m/%d/%Y"'),
        ({}, {"t": ["2031-02-27", "2031-02-28", "2031-02-29", "2031-03-01"]}, "row 3: the column 't' has '2031-02-29'"),
        ({}, {"t": ["0", "1", "2 h", "3"]}, "has '2 h', which is not a number"),
        ({}, {"t": ["22:00", "23:00", "00:00", "01:00"]}, "row 3: the clock seems to pass midnight"),
        ({}, {"t": ["2031-02-27 10:00Z"] + ["2031-02-28 10:00"] * 3}, "Give all or none"),
        ({"data": {"time_unit": "moons"}}, {}, "Unknown unit 'moons'"),
        ({"fit": {"noise": "cauchy"}}, {}, "Unknown noise 'cauchy'"),
        ({"fit": {"noise": "poisson"}, "states": {}}, {}, "row 1: 'c' is 0.1, but a count is a whole number"),
        ({"fit": {"noise": "lognormal"}}, {"c": [0, 1, -1, 1]}, "row 3: 'c' is -1, but noise on a log scale"),
        ({"fit": {"noise": "poisson", "sigma": 1}}, {}, "Poisson counts have no sigma"),
        ({"fit": {"noise": "normal", "weights": "range"}}, {}, "Remove `weights`"),
        ({"fit": {"sigma": 0}}, {}, "must be a finite positive number"),
        ({"fit": {"sigma": "sd"}}, {"sd": [1, 1, None, 1]}, "row 3: the sigma of 'c' must be a finite positive"),
        ({"fit": {"sigma": "sdd"}}, {"sd": [1] * 4}, "Did you mean 'sd'?"),
        ({"parameters": {"ka": {"prior": "normal(1, 2)"}, "ke": {}}}, {}, 'write noise = "normal"'),
        ({"parameters": {"ka": {"prior": "beta(1, 2)"}}}, {}, 'write a prior as "normal(mean, sd)"'),
        ({"parameters": {"ka": {"prior": "normal(1, 0)"}}}, {}, "the second above zero"),
        ({"parameters": {"ka": {"scale": "log10", "min": -5, "max": 3}}}, {}, "not as their logarithms"),
        ({"boundaries": {"left": 0}, "doses": DOSE | {"at": 1}}, {}, "can have no doses or events"),
        ({"boundaries": {"left": 0}, "fit": {"noise": "laplace"}}, {}, "takes only normal noise"),
    ],
)
def test_each_mistake_is_named(change, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(change, TABLE | columns)


def test_a_message_finds_the_line_of_the_second_dose(tmp_path):
    dose = '[[doses]]\nstate = "x"\namount = 1\nat = 0\n'
    (tmp_path / "p.toml").write_text(f'[equations]\nc = "-k*c"\n{dose.replace("x", "c")}{dose}')
    with pytest.raises(InputError, match=r"line 8, \[doses\] 2.state: Unknown state 'x'"):
        load(tmp_path / "p.toml", TABLE, Notes())
