import pytest

PROBLEM = """[data]
file = "data.csv"
time = "t"

[equations]
x = "r*x*(1 - x/K)"

[parameters]
r = { min = 0 }
K = { min = 0 }
"""


@pytest.fixture
def problem(cli, tmp_path):
    (tmp_path / "growth.toml").write_text("\N{BYTE ORDER MARK}" + PROBLEM, newline="\r\n")
    flags = ["--values", "r=0.8,K=50,x=2", "--times", "0:10:21", "--noise", 0.3, "--seed", 1]
    cli(
        "ode",
        "simulate",
        tmp_path / "growth.toml",
        *flags,
        "--csv",
        tmp_path / "data.csv",
        "--plot",
        tmp_path / "data.png",
    )
    return tmp_path / "growth.toml"


def test_fit_store_show_and_simulate_again(cli, problem, tmp_path):
    stored = tmp_path / "fit.h5"
    printed = cli.json(
        "ode",
        "fit",
        problem,
        "--bootstrap",
        50,
        "--out",
        stored,
        "--plot",
        tmp_path / "fit.png",
        "--csv",
        tmp_path / "fit.csv",
    )
    rate = printed["parameters"]["r"]
    assert (
        printed["converged"]
        and rate["low"] < rate["value"] < rate["high"]
        and rate["value"] == pytest.approx(0.8, rel=0.03)
    )
    assert printed["misfit"] == pytest.approx(printed["misfit_integrated"], rel=1e-4) and set(printed["initial"]) == {
        "x"
    }
    assert cli.json("show", stored) == printed and "Converged" in cli("show", stored).out
    assert cli.json("ode", "simulate", problem, "--from", stored)["data"]["x"][0] == printed["initial"]["x"]["value"]


def test_a_fit_that_did_not_converge_is_shown_and_exits_3(cli, problem):
    printed = cli.json("ode", "fit", problem, "--generations", 1, status=3)
    assert not printed["converged"] and "--generations" in printed["message"] and "r" in printed["parameters"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x/K", "x/Kk", "line 6, [equations] x: Unknown name 'Kk'. Did you mean 'K'?"),
        ('time = "t"', 'time = "hours"', "line 3, [data] time: data.csv lacks a column"),
        ("r = { min = 0 }", "r = { min = 2, max = 1 }", "line 9, [parameters] r: the bounds are crossed"),
        ("r = { min = 0 }", "r = { mni = 0 }", "Did you mean 'min'"),
        ("x/K", "x/K + log(-1 - K)", "line 6, [equations] x: the term 'log(-1 - K)' is never finite"),
        ("r*x*", "open('f')*", "cannot read"),
        ("[equations]", "[equations", "not valid TOML"),
        ("data.csv", "lost.csv", "lost.csv"),
        (
            "K = { min = 0 }",
            "K = {}\n[fit]\nconstraints = ['r*K <= 1']",
            "line 12, [fit] constraints: 'r*K <= 1' is not linear",
        ),
        ("K = { min = 0 }", "K = {}\n[fit]\nconstraints = ['r <= -1']", "no values meet"),
        ("K = { min = 0 }", "K = {}\nx = {}", "'x' is already the name of"),
    ],
)
def test_faults_are_refused_with_their_place(cli, problem, old, new, message):
    problem.write_text(PROBLEM.replace(old, new))
    assert message in cli.refuses("ode", "fit", problem)
