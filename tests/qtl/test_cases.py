"""Small invented inputs that invite a wrong answer. The figures are those of R/qtl 1.58."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from scanfit import InputError, load, qtl

CASES = Path(__file__).parent / "cases"


def warnings(result):
    return [note for note in result["notes"] if note.startswith("Warning")]


@pytest.fixture
def run(cli):
    def command(name, case, *flags):
        return cli.json("qtl", name, CASES / case, "--pheno", "height", *flags)

    return command


def top(result):
    peak = result["peaks"][0]
    return peak["chr"], peak["pos"], pytest.approx(peak["lod"], abs=1e-6)


def test_a_binary_trait(run):
    (warning,) = warnings(run("scan", "binary-trait/cross.csv", "--cross-type", "riself"))
    assert "only the values 0 and 1" in warning and "binary model" in warning


def test_codes_0_and_2_are_two_homozygotes(run):
    result = run("fit", "codes-0-2/cross.csv", "--genotypes", "0,2", "--at", "1@12")
    assert "--cross-type" in warnings(result)[0]
    assert result["effects"][1]["estimate"] == pytest.approx(0.86373, abs=1e-5)


def test_fitqtl_counts_covariates_in(run, cli):
    flags = ("--covar", "age", "--at", "1@12")
    result = run("fit", "fit-lod-with-covariate/cross.csv", *flags)
    assert result["lod"] == pytest.approx(3.579, abs=1e-3) and list(result)[-3:] == ["notes", "fitqtl", "table"]
    assert result["fitqtl"]["lod"] == pytest.approx(11.84900, abs=1e-5)
    assert result["fitqtl"]["percent"] == pytest.approx(66.42, abs=5e-3)
    assert (
        "LOD 11.849" in cli("qtl", "fit", CASES / "fit-lod-with-covariate/cross.csv", "--pheno", "height", *flags).out
    )


def test_fitqtl_on_x(run, tmp_path):
    additive = run("fit", "fit-on-x/cross.csv", "--at", "1@12,X@25")["fitqtl"]
    assert additive["lod"] == pytest.approx(13.40480, abs=1e-5)
    shares = [additive["percent"], *(row["percent"] for row in additive["drop_one"])]
    assert shares == pytest.approx([64.26, 45.43, 25.38], abs=5e-3)
    full = run("fit", "fit-on-x/cross.csv", "--at", "1@12,X@25", "--interactions", "1:2", "--out", tmp_path / "fit.h5")
    assert full["lod"] == pytest.approx(15.187, abs=1e-3)
    pair = full["fitqtl"]["drop_one"][2]
    assert (full["fitqtl"]["lod"], pair["df"], pair["lod"]) == pytest.approx((15.88654, 6, 2.481747), abs=1e-5)
    assert load(tmp_path / "fit.h5").to_dict() == full


@pytest.mark.parametrize(
    ("name", "called"), [("x.raw", "MapMaker"), ("x.loc", "JoinMap"), ("x.vcf", "VCF"), ("x.hmp.txt", "HapMap")]
)
def test_other_formats_say_what_they_lack(cli, name, called):
    message = cli.refuses("qtl", "summary", CASES / "foreign-formats" / name)
    assert called in message and "--map" in message


def test_a_table_with_a_row_a_marker():
    folder = CASES / "foreign-formats"
    cross = qtl.read_cross(folder / "markers_by_rows.csv", pheno_file=folder / "traits.csv", cross_type="dh")
    assert cross.positions_cm.tolist() == [0, 12, 25, 40] * 2 and cross.chromosomes == ("1", "2")
    assert cross.calls[0].tolist() == [3, 3, 3, 3, 3, 1, 1, 3, 3, 3, 1, 3] and cross.traits["height"][1] == 8.87


@pytest.mark.parametrize("codes", ["1,2,3,4", "4,2,1,3", "1,2,3,9,4"])
def test_four_way_codes(cli, codes):
    assert "four-way" in cli.refuses("qtl", "summary", CASES / "four-way-codes/cross.csv", "--genotypes", codes)


def test_long_chromosome_names_do_not_overprint():
    figure = qtl.scan(CASES / "long-chromosome-names/cross.csv", "height").plot()
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) == 22 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_map_with_row_numbers():
    cross = qtl.read_cross(CASES / "map-with-row-numbers/c.yaml")
    assert cross.markers[:2] == ("k1a", "k1b") and cross.positions_cm.tolist() == [0, 12, 25, 40] * 2


def test_minus_100_for_missing(run, cli, tmp_path):
    case = "missing-as-minus-100/cross.csv"
    (warning,) = warnings(run("scan", case, "--cross-type", "riself"))
    assert "--na -100" in warning
    cli("qtl", "prepare", CASES / case, "--cross-type", "riself", "--out", tmp_path / "cross.h5")
    for source in (case, tmp_path / "cross.h5"):
        result = run("scan", source, "--cross-type", "riself", "--na", "-100")
        assert top(result) == ("1", 20, 6.955582) and not warnings(result)


def test_morgans(run):
    (warning,) = warnings(run("scan", "morgans-in-scan/cross.csv", "--cross-type", "riself"))
    assert "Morgans" in warning
    result = run("scan", "morgans-in-scan/cm.csv", "--cross-type", "riself")
    assert top(result) == ("1", 19, 7.440228) and not warnings(result)


def test_repeated_ids(run):
    assert (
        "IDs repeat: 120 rows share 30 IDs" in warnings(run("scan", "repeated-ids/cross.csv", "--cross-type", "dh"))[0]
    )
    result = run("scan", "repeated-ids/means.csv", "--cross-type", "dh")
    assert result["peaks"][0]["lod"] == pytest.approx(0.84, abs=5e-3) and not warnings(result)


def test_roman_ten(run):
    expected = top(run("scan", "roman-ten/renamed.csv"))[1:]
    guessed, settled = (run("scan", "roman-ten/cross.csv", *flags) for flags in ((), ("--x-chr", "none")))
    assert top(guessed) == top(settled) == ("chrX", *expected)
    assert "--x-chr" in warnings(guessed)[0] and not warnings(settled)
    assert "Left out chromosome chrX" in warnings(run("scan", "roman-ten/cross.csv", "--x-chr", "chrX"))[0]
    lines = qtl.read_cross(CASES / "roman-ten/ril.csv")
    assert (lines.cross_type, lines.x_chromosome) == ("riself", "")
    assert qtl.read_cross(CASES / "roman-ten/ril.csv", x_chr="X").cross_type == "risib"
    with pytest.raises(InputError, match="Unknown chromosome '7'"):
        qtl.read_cross(CASES / "roman-ten/ril.csv", x_chr=7)


def test_two_x_chromosomes(run, tmp_path):
    qtl.prepare(CASES / "two-x-chromosomes/c.yaml", tmp_path / "cross.h5")
    for source in ("two-x-chromosomes/c.yaml", tmp_path / "cross.h5"):
        peaks = {peak["chr"]: peak["lod"] for peak in run("scan", source)["peaks"]}
        assert peaks["X2"] == pytest.approx(0.146329, abs=1e-6)
    cross = qtl.read_cross(tmp_path / "cross.h5")
    assert cross.select(skip="X").chromosomes == ("1",) and cross.select("X2").x_chromosomes == ("X2",)
    markers = qtl.Grid(step=0)
    pairs = qtl.scan2(cross.select("X"), "height", grid=markers).to_dict()["pairs"]
    fits = [
        qtl.fit(cross, "height", at=[first, second], interactions="pairs", grid=markers).lod
        for first in cross.markers[4:8]
        for second in cross.markers[8:]
    ]
    assert [pair["full"] for pair in pairs if pair["chr1"] != pair["chr2"]] == pytest.approx([np.max(fits)])
