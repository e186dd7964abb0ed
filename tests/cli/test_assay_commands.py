from pathlib import Path

import pandas as pd
import pytest

CASES = Path(__file__).parents[1] / "assay" / "cases"
EXPORTED = {"none": 3, "first": 8, "mixed": 8, "second": 8}


@pytest.mark.parametrize(
    ("name", "flags", "runs"),
    [
        ("fluidigm.csv", ("--channels", "Allele X,Allele Y", "--header-line", 8), EXPORTED),
        ("fluidigm.csv", (), EXPORTED),
        ("quantstudio.txt", ("--channels", "Allele1 Delta Rn,Allele2 Delta Rn"), EXPORTED),
        ("quantstudio.txt", (), EXPORTED),
        ("negative.csv", ("--channels", "VIC,FAM"), {"none": 4, "first": 12, "mixed": 12, "second": 12}),
        ("no-none.csv", ("--channels", "X,Y"), {"none": 3, "first": 31, "mixed": 31, "second": 31}),
        ("off-axis.csv", ("--channels", "VIC,FAM"), {"none": 4, "first": 14, "mixed": 12, "second": 14}),
    ],
)
def test_plates_are_called_right_and_without_a_warning(cli, name, flags, runs):
    printed = cli.json("assay", "call", CASES / name, *flags, "--seed", 1, "--bootstrap", 200)
    assert printed["states"] == [state for state, count in runs.items() for _ in range(count)]
    assert not any(note.startswith("Warning") for note in printed["notes"])


def test_from_a_dilution_plate_to_concentrations(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("assay", "simulate", "--design", "plate", "--seed", 1, "--csv", "plate.csv")
    cli("assay", "simulate", "--wells", 400, "--seed", 2, "--csv", "field.csv")
    for arguments in (
        ("calibrate", "plate.csv", "--model-out", "model.toml"),
        ("call", "field.csv", "--bootstrap", 50, "--seed", 1),
        ("infer", "field.csv", "--model", "model.toml"),
    ):
        name = arguments[0]
        printed = cli.json(
            "assay", *arguments, "--channels", "X,Y", "--out", "r.h5", "--csv", f"{name}.csv", "--plot", "r.png"
        )
        assert cli.json("show", "r.h5") == printed
    called, inferred = pd.read_csv("call.csv"), pd.read_csv("infer.csv")
    assert (called.state == called.true_state).mean() > 0.94
    assert inferred[["p_none", "p_first", "p_second", "p_mixed"]].sum(axis=1).tolist() == pytest.approx([1] * 400)
    assert ((inferred.x1_low <= inferred.x1) & (inferred.x1 <= inferred.x1_high)).mean() > 0.93
    assert "X, Y" in cli.refuses("assay", "call", "field.csv", "--channels", "X,Z")


def test_crosstalk(cli):
    printed = cli.json("assay", "crosstalk", "--match", -20, "--mismatch", -20, "--celsius", 60)
    assert printed == {"ratio": 1, "match": 0.5}
