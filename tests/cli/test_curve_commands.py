import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from curve_data import BINARY, MICHAELIS, SLIDES


@pytest.fixture
def table(tmp_path):
    pd.DataFrame(SLIDES | {"g": np.arange(25) % 2, "word": "a"}).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.mark.parametrize(
    "flags",
    [["--start", "b1=1,b2=0.75", "--profile", "--derive", "slope=b1/b2", "--log"], ["--by", "g", "--bounds", "b2=0:"]],
)
def test_fit_store_show_and_export(cli, table, tmp_path, flags):
    files = ["--out", tmp_path / "fit.h5", "--csv", tmp_path / "fit.csv", "--plot", tmp_path / "fit.png"]
    printed = cli.json("curve", "fit", table, "--model", MICHAELIS, *flags, *files)
    rows = pd.read_csv(tmp_path / "fit.csv")
    assert (
        printed["converged"]
        and cli.json("show", tmp_path / "fit.h5") == printed
        and "b1" in cli("show", tmp_path / "fit.h5").out
    )
    assert len(rows) == 1 + ("--by" in flags) and {"b1", "b1_se", "rss", "converged"} <= set(rows)
    if "--by" not in flags:
        assert (printed["parameters"]["b1"]["value"], printed["rss"], printed["undetermined"]) == (
            pytest.approx(1.968651),
            pytest.approx(0.273947, rel=1e-5),
            [],
        )


def test_a_headerless_binary_file(cli):
    printed = cli("curve", "fit", BINARY, "--model", "y ~ x/(b1 + x)")
    assert "Bernoulli" in printed.err and "no header" in printed.err and "-6.826962" in printed.out


def test_not_converged_exits_3(cli, table):
    printed = cli.json(
        "curve",
        "fit",
        table,
        "--model",
        MICHAELIS,
        "--start",
        "b1=9,b2=9",
        "--method",
        "hook",
        "--max-iterations",
        1,
        status=3,
    )
    assert (printed["converged"], printed["status"]) == (False, "iteration-limit")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "z ~ a*x"], "Unknown column 'z'"),
        (["--model", "y ~ a*dose/(b + dose)"], "uses no column"),
        (["--model", "y ~ a*word"], "line 2: the column 'word' has 'a'"),
        (["--model", "y ~ a*x", "--start", "b=1"], "unknown parameter 'b'"),
        (["--model", "y ~ a*x", "--start", "a"], "--start takes"),
        (["--model", "y ~ a*x", "--bounds", "a=2:1"], "crossed"),
        (["--model", "y ~ a*log(-x)"], "'log(-x)' is not finite"),
        (["--model", "log(y - 1) ~ a*x"], "line 2: the response log(y - 1) is not finite"),
        (["--model", "y ~ a*x", "--family", "binomial"], "needs --trials"),
        (["--model", "y ~ a*x", "--by", "plate"], "Unknown column 'plate'"),
        (["--model", "y ~ __import__('os')"], "cannot read"),
    ],
)
def test_bad_input(cli, table, flags, message):
    assert message in cli.refuses("curve", "fit", table, *flags)


def test_names_print_on_a_terminal_that_lacks_their_letters(tmp_path):
    (path := tmp_path / "t.csv").write_text("g,x,y\né,1,2\né,2,4.1\né,3,6\n", encoding="utf-8")
    line = [sys.executable, "-m", "scanfit", "curve", "fit", path, "--model", "y ~ a*x", "--by", "g"]
    done = subprocess.run(line, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, check=True)
    assert rb"\xe9" in done.stdout
