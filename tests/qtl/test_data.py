"""Line means, subsets, and markers as covariates."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from naive import genetics as naive

from scanfit import InputError, qtl

CASES = Path(__file__).parent / "cases"
LINES = CASES / "foreign-formats" / "markers_by_rows.csv"
FIELD = CASES / "unbalanced-trial" / "field.csv"
F2 = CASES / "written-by-rqtl" / "f2" / "csv.csv"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def trial(path=FIELD, **options):
    return qtl.read_cross(LINES, pheno_file=path, cross_type="dh", **options)


def plain_means(keep):
    rows = [row for row in rows_of(FIELD) if keep(row) and row["height"] != "NA"]
    heights = [[float(row["height"]) for row in rows if row["line"] == f"p{i}"] for i in range(1, 13)]
    return [np.mean(own) if own else np.nan for own in heights]


def test_unbalanced_means_are_those_of_lm(tmp_path):
    """lm.csv holds the predictions of R's lm(height ~ line + interaction(site, year)), averaged over environments."""
    expected = [float(row["mean"]) for row in rows_of(FIELD.with_name("lm.csv"))]
    cross = trial(replicates="mean")
    assert cross.traits.names == ("height",) and cross.traits["height"] == pytest.approx(expected, abs=1e-10)
    assert not any(note.startswith("Warning") for note in cross.notes)
    qtl.prepare(qtl.read_cross(LINES, cross_type="dh"), tmp_path / "x.h5")
    stored = qtl.read_cross(tmp_path / "x.h5", pheno_file=FIELD, replicates="mean", environment=["Site", "year"])
    assert stored.traits["height"] == pytest.approx(expected, abs=1e-10)
    assert trial(replicates="mean", environment="none").traits["height"] == pytest.approx(plain_means(bool))


def test_by_environment(cli):
    expected = plain_means(lambda row: (row["site"], row["year"]) == ("south", "2021"))
    apart = trial(replicates="separate")
    np.testing.assert_allclose(apart.traits["height:south:2021"], expected)
    flags = ("--pheno-file", FIELD, "--pheno", "height", "--replicates", "separate")
    assert {peak["trait"] for peak in cli.json("qtl", "scan", LINES, *flags)["peaks"]} == set(apart.traits.names)
    chosen = trial(replicates="mean", where="site=south,year=2021")
    assert dict(zip(chosen.ids, chosen.traits["height"], strict=True)).items() >= {
        (f"p{i}", mean) for i, mean in enumerate(expected, 1) if not np.isnan(mean)
    }


def test_replicates_are_not_averaged_unasked():
    with pytest.raises(InputError, match="--replicates mean"):
        trial()
    with pytest.raises(InputError, match="--replicates mean"):
        trial(where="site=north")


def test_a_cross_with_repeated_ids(cli):
    folder = CASES / "repeated-ids"
    flags = ("--pheno", "height", "--cross-type", "dh")
    result = cli.json("qtl", "scan", folder / "cross.csv", *flags, "--replicates", "mean")
    expected = cli.json("qtl", "scan", folder / "means.csv", *flags)
    assert result["n"] == 30 and not any(note.startswith("Warning") for note in result["notes"])
    assert [peak["lod"] for peak in result["peaks"]] == pytest.approx([peak["lod"] for peak in expected["peaks"]])
    assert cli.json("qtl", "scan", folder / "cross.csv", *flags, "--where", "env=north")["n"] == 30


def test_rows_that_are_not_one_line_are_refused():
    cross = qtl.read_cross(CASES / "repeated-ids" / "cross.csv", cross_type="dh")
    calls = cross.calls.copy()
    calls[:, 30] = 0  # typed on another row
    calls[0, 31] = 4 - calls[0, 31]
    merged = qtl.line_means(replace(cross, calls=calls))
    assert np.argwhere(merged.calls != cross.calls[:, :30]).tolist() == [[0, 1]] and merged.calls[0, 1] == 0
    with pytest.raises(InputError, match="not replicates of a line: p1"):
        qtl.line_means(replace(cross, ids=("p1", "p1", *cross.ids[2:])))


def test_doubts_about_a_trial(tmp_path):
    path = tmp_path / "field.csv"
    rows = [f"p{i},{'ab'[j] if i < 7 else 'cd'[j]},{i + j / 3}" for i in range(1, 13) for j in (0, 1)]
    path.write_text("\n".join(["id,env,y", *rows, "p1,a,-99", "p2,A.,2"]))
    notes = " ".join(trial(path, replicates="mean").notes)
    assert "no line in common" in notes and "--na -99" in notes and "'A.' and 'a'" in notes


def test_subsets(cli, tmp_path):
    cross = qtl.read_cross(F2)
    y, sex = cross.traits["y"], cross.traits["sex"]
    for where, mask in [("SEX=1", sex == 1), ("sex!=1,y>=0", (sex == 0) & (y >= 0)), (["pgm=0,1", "y<9"], y < 9)]:
        own = qtl.subset(cross, where=where)
        assert own.ids == tuple(np.array(cross.ids)[mask]) and (own.calls == cross.calls[:, mask]).all()
        assert (own.sex == cross.sex[mask]).all() and (own.traits["y"] == y[mask]).all()
    (tmp_path / "ids").write_text("i1\ni2\n")
    flags = ("--drop-ids", f"@{tmp_path / 'ids'}", "--drop-ids", "i5", "--drop-markers", "D2M1,D2M2,D1M1")
    result = cli.json("qtl", "summary", F2, *flags)
    assert (result["n"], result["markers"], len(result["chromosomes"])) == (45, 6, 2)
    assert cli.json("qtl", "summary", F2, "--ids", "i7,i9,i11")["n"] == 3


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--where", "sex", "Cannot read the condition"),
        ("--where", "sex=f", "holds numbers"),
        ("--where", "sex=7", "No individual has sex=7"),
        ("--ids", "i99", "Unknown individual 'i99'"),
        ("--drop-markers", "D9M1", "Unknown marker"),
        ("--replicates", "median", "mean, separate"),
        ("--environment", "sex", "needs --replicates"),
        ("--covar", "1@500", "outside chromosome 1"),
    ],
)
def test_bad_choices(cli, flag, value, message):
    assert message in cli.refuses("qtl", "scan", F2, "--pheno", "y", flag, value)


@pytest.mark.parametrize(
    ("name", "chromosome", "position"), [("D1M4", "1", 60), ("1@21.5", "1", 21.5), ("X@9", "X", 9)]
)
def test_a_locus_as_a_covariate(name, chromosome, position, cli):
    cross = qtl.read_cross(F2)
    part = naive.Chromosome(cross, chromosome, extra=[position] if position % 1 else [])
    given = part.classes(np.argmin(np.abs(part.positions - position)))
    expected = naive.scan([naive.Chromosome(cross, "2")], naive.Phenotype(cross.traits["y"], covar=given))
    design = qtl.Design(covar=[name])
    assert qtl.scan(cross.select("2"), "y", design=design).lod == pytest.approx(expected, abs=1e-8)
    assert qtl.scan_traits(cross.select("2"), ["y"], design=design).lod[0] == pytest.approx(expected, abs=1e-5)
    fitted = cli.json("qtl", "fit", F2, "--pheno", "y", "--chr", "2", "--at", "2@0", "--covar", name)
    assert fitted["lod"] == pytest.approx(expected[0])


def test_a_name_in_another_letter_case(tmp_path):
    cross = qtl.read_cross(F2)
    result = qtl.scan(cross, "Y", design=qtl.Design(covar=["SEX"]))
    assert result.trait == "y" and (result.lod == qtl.scan(cross, "y", design=qtl.Design(covar=["sex"])).lod).all()
    (tmp_path / "x.csv").write_text("bw,BW,a\n,,1\n1,2,A\n2,3,H\n")
    with pytest.raises(InputError, match="bw, BW"):
        qtl.scan(tmp_path / "x.csv", "Bw")
