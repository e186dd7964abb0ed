import signal
import subprocess
import sys
from pathlib import Path

import h5py
import pandas as pd
import pytest

EXAMPLE = Path(__file__).parents[2] / "data" / "backcross.csv"
SOME = ["--chr", "2,5,9", "--step", "4"]
COMMANDS = {
    "summary": ([], {"n", "chromosomes"}, "marker,chr,pos"),
    "scan": (["--pheno", "y", "--perms", 50], {"n", "peaks", "thresholds"}, "chr,pos,lod"),
    "scan traits": (["--pheno", "all"], {"peaks"}, "trait,n,chr,pos,lod"),
    "scan2": (["--pheno", "y", "--perms", 50], {"pairs", "thresholds"}, "chr1,chr2,full,fv1,int,add,av1"),
    "search": (
        ["--pheno", "y", "--loci", 3, "--interactions", "1:2", "--perms", 5],
        {"lod", "loci", "evaluations", "certified"},
        "locus,chr,pos",
    ),
    "fit": (
        ["--pheno", "y", "--at", "2@12,9@15", "--interactions", "pairs"],
        {"lod", "loci"},
        "locus,chr,pos",
    ),
    "stepwise": (["--pheno", "y", "--penalties", "2.7,2.6,1.2"], {"plod", "loci"}, "locus,chr,pos"),
    "stepwise nothing": (["--pheno", "y", "--penalties", "99,9,9"], {"plod", "loci"}, "locus,chr,pos"),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_stores_shows_exports_and_takes_a_prepared_file(cli, tmp_path, name):
    flags, keys, header = COMMANDS[name]
    command, stored, table, picture = (
        name.split()[0],
        tmp_path / "result.h5",
        tmp_path / "table.csv",
        tmp_path / "plot.png",
    )
    printed = cli.json(
        "qtl",
        command,
        EXAMPLE,
        *flags,
        *SOME,
        "--seed",
        1,
        "--out",
        stored,
        "--csv",
        table,
        "--plot",
        picture,
    )
    assert keys <= set(printed) and table.read_text().startswith(header) and picture.read_bytes().startswith(b"\x89PNG")
    assert cli.json("show", stored, "--csv", tmp_path / "again.csv", "--plot", tmp_path / "again.svg") == printed
    assert (tmp_path / "again.csv").read_text() == table.read_text()
    cli("qtl", "prepare", EXAMPLE, *SOME, "--out", tmp_path / "cross.h5")
    assert cli.json("qtl", command, tmp_path / "cross.h5", *flags, "--seed", 1) == printed
    assert cli("show", stored).out == cli("qtl", command, EXAMPLE, *flags, *SOME, "--seed", 1).out


def test_json_and_csv_hold_what_scripts_rely_on(cli, tmp_path):
    printed = cli.json(
        "qtl",
        "scan",
        EXAMPLE,
        "--pheno",
        "y",
        "--perms",
        100,
        "--csv",
        tmp_path / "lod.csv",
        "--out",
        tmp_path / "scan.h5",
    )
    lods = [peak["lod"] for peak in printed["peaks"]]
    assert lods == sorted(lods, reverse=True) and len(lods) == 19 and printed["peaks"][0]["chr"] == "5"
    assert (
        pd.read_csv(tmp_path / "lod.csv").lod.max() == pytest.approx(lods[0]) and 2 < printed["thresholds"]["0.05"] < 4
    )
    assert cli.json("qtl", "scan", EXAMPLE, "--pheno", "y", "--perms", 100, "--seed", printed["seed"]) == printed
    with h5py.File(tmp_path / "scan.h5") as file:
        assert (file.attrs["format"], file["positions_cm"].attrs["units"], file["lod"].dims[0].label) == (
            "scanfit",
            "cM",
            "position",
        )
        assert (
            file["provenance"].attrs["seed"] == printed["seed"]
            and "backcross.csv" in file["provenance"].attrs["inputs"]
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scan", "--pheno", "yy"], "Did you mean 'y'"),
        (["scan", "--pheno", "y", "--covar", "age"], "Unknown trait or covariate 'age'"),
        (["scan", "--pheno", "y", "--covar", "y"], "both the trait and a covariate"),
        (["scan", "--pheno", "y", "--chr", "23"], "Unknown chromosome '23'"),
        (["scan", "--pheno", "y", "--genotypes", "P,Q"], "Unknown genotype codes"),
        (["scan", "--pheno", "y", "--cross-type", "4way"], "four-way"),
        (["scan", "--pheno", "y", "--step", "-1"], "step"),
        (["scan", "--pheno", "y", "--error-prob", "nan"], "error probability"),
        (["scan", "--pheno", "y", "--perms", "-1"], "permutations"),
        (["scan", "--pheno", "y", "--threads", "0"], "threads"),
        (["scan", "--pheno", "y", "--plot", "lod.bmp"], ".png"),
        (["scan", "--pheno", "y", "--csv", "/no/such/folder/lod.csv"], "does not exist"),
        (["scan", "--pheno", "y", "--csv", EXAMPLE], "already an input"),
        (["scan2", "--pheno", "y", "--step", "0.01"], "grid points"),
        (["search", "--pheno", "y", "--loci", "400"], "number of loci"),
        (["search", "--pheno", "y", "--loci", "6", "--method", "exhaustive"], "certified"),
        (["fit", "--pheno", "y", "--at", "1@999"], "outside chromosome 1"),
        (["fit", "--pheno", "y", "--at", "1:20"], "neither a marker"),
        (["stepwise", "--pheno", "y", "--penalties", "1,2"], "three penalties"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_output_alone(cli, tmp_path, arguments, message):
    (tmp_path / "old.h5").write_text("precious")
    assert message in cli.refuses("qtl", arguments[0], EXAMPLE, *arguments[1:], "--out", tmp_path / "old.h5")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize("pheno", ["y", "all"])
def test_a_constant_trait_is_refused(cli, tmp_path, pheno):
    (tmp_path / "cross.csv").write_text("y,a,b\n,1,1\n,0,9\n" + "0.1,A,H\n0.1,H,A\n" * 5)
    assert "'y' is constant" in cli.refuses(
        "qtl", "scan", tmp_path / "cross.csv", "--pheno", pheno, "--out", tmp_path / "new.h5"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["cross.csv"]


def test_simulate(cli, tmp_path):
    flags = [
        "--lengths",
        "50,30",
        "--qtl",
        "1@20:1.5:0.5,2@10:1",
        "--interactions",
        "1:2=0.5",
        "--individuals",
        300,
        "--seed",
        1,
    ]
    assert cli.json("qtl", "simulate", *flags, "--out", tmp_path / "a.h5", "--csv", tmp_path / "a.csv")["markers"] == 10
    peaks = [cli.json("qtl", "scan", tmp_path / name, "--pheno", "y")["peaks"] for name in ("a.h5", "a.csv")]
    assert peaks[0] == peaks[1] and peaks[0][0]["chr"] == "1" and abs(peaks[0][0]["pos"] - 20) < 5
    assert (
        "1,000 individuals"
        in cli("qtl", "simulate", "--paper", 3, "--cross-type", "bc", "--out", tmp_path / "b.csv").out
    )


def test_help_imports_nothing_heavy():
    heavy = {"numba", "matplotlib", "scipy", "h5py"}
    code = f"import sys, scanfit.cli; scanfit.cli.build_app(); print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_ctrl_c_stops_compiled_work_and_writes_nothing(cli, tmp_path):
    cli("qtl", "search", EXAMPLE, "--pheno", "y", "--loci", 2, "--method", "exhaustive", *SOME)
    line = [
        sys.executable,
        "-m",
        "scanfit",
        "qtl",
        "search",
        EXAMPLE,
        "--pheno",
        "y",
        "--loci",
        "5",
        "--method",
        "exhaustive",
        "--step",
        "2",
    ]
    with subprocess.Popen([*line, "--out", tmp_path / "result.h5"], stderr=subprocess.PIPE) as process:
        seen = b""
        while b"Searching" not in seen and process.poll() is None:
            seen += process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        try:
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and not list(tmp_path.iterdir())
