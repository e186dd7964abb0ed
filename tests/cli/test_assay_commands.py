import pandas as pd
import pytest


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
