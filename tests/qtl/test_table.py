"""The table of QTL, against R/qtl 1.58, R/qtl2, plain regression and planted truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from crosses import DESIGNS, awkward, with_traits

import scanfit
from scanfit import InputError, qtl
from scanfit.qtl.genetics.genome import boundaries
from scanfit.qtl.scanning.intervals import HIGH, LOW, POINT, PeakRule, bayes_intervals
from scanfit.qtl.scanning.table import parent_names

MARKERS = ("marker", "left_marker", "right_marker")
EFFECTS = ("effect", "effect_se", "dominance", "dominance_se", "percent")


def pick(row, keys):
    return [row[key] for key in keys if key in row]


@pytest.mark.parametrize(
    ("file", "trait", "chromosome", "markers", "effects", "raises"),
    [
        ("hyper", "bp", "1", "D1Mit334 D1Mit178 D1Mit15", [-4.2885961, 1.0461884, 6.3457957], "B"),
        ("hyper", "bp", "4", "D4Mit164 D4Mit286 D4Mit178", [-6.2791364, 0.9944160, 13.8504805], "B"),
        ("multitrait", "X3.Hydroxypropyl", "4", "GA1 GH.250C C6L9", [-2885.80561, 388.279368, 26.1499879], "A"),
    ],
)
def test_a_peak_has_the_markers_and_effects_that_rqtl_gives(shared, file, trait, chromosome, markers, effects, raises):
    """By find.marker, lodint with expandtomarkers, and fitqtl."""
    peak = next(row for row in qtl.scan(shared / "qtl" / f"{file}.csv", trait).peaks if row["chr"] == chromosome)
    assert pick(peak, MARKERS) == markers.split()
    assert pick(peak, EFFECTS) == pytest.approx(effects)
    assert peak["raises"] == raises


def test_a_models_intervals_are_those_of_refineqtl(shared):
    at = "1@44.3,1@76.3,4@30,6@66.7,15@17.5"
    table = pd.DataFrame(qtl.fit(shared / "qtl" / "hyper.csv", "bp", at=at, interactions="4:5").table)
    np.testing.assert_allclose(table.lod, [1.6581931, 3.206810, 11.963252, 7.373528, 6.457610], atol=1e-5)
    np.testing.assert_allclose(table.drop_low, [3.3, 65.3, 28.4, 51.4, 11.5], atol=1e-6)
    np.testing.assert_allclose(table.drop_high, [74.3, 86.3, 31.7, 66.7, 23.5], atol=1e-6)
    assert list(table.left_marker) == ["D1Mit296", "D1Mit26", "D4Mit288", "D6Mit135", "D15Mit53"]
    assert list(table.right_marker) == ["D1Mit100", "D1Mit15", "D4Mit80", "D6Mit15", "D15Mit156"]


@pytest.mark.parametrize(("name", "min_lod"), [("bxd", 3), ("arabmagic", 9), ("recla", 5.5)])
def test_several_peaks_are_those_of_qtl2(shared, name, min_lod):
    folder = shared / "qtl" / "reference2"
    curves = pd.read_csv(folder / f"{name}_scan_covar.csv", dtype={"chr": str})
    positions, starts = curves.pos.to_numpy().copy(), boundaries(curves.chr.to_numpy())
    for column, expected in pd.read_csv(folder / f"{name}_peaks.csv").groupby("lodcolumn"):
        lod = curves[column].to_numpy().copy()
        peaks = PeakRule(peak_drop=2, min_lod=min_lod).of_each_curve(lod[None], starts)
        np.testing.assert_allclose(lod[peaks[:, POINT]], expected.lod, atol=1e-6)
        np.testing.assert_allclose(positions[peaks[:, [LOW, HIGH]]], expected[["ci_lo", "ci_hi"]], atol=1e-6)
        bayes = bayes_intervals(positions, lod, starts, peaks[:, POINT], 0.95)
        np.testing.assert_allclose(bayes, expected[["bayes_lo", "bayes_hi"]], atol=1e-6)


def test_several_peaks_of_a_cross_have_qtl2s_flanking_markers(shared):
    expected = pd.read_csv(shared / "qtl" / "reference2" / "iron_peaks.csv").query("lodcolumn == 'lod_none'")
    cross = qtl.read_cross(shared / "qtl" / "iron.zip").select(skip="X")
    peaks = pd.DataFrame(qtl.scan(cross, "liver", design=qtl.Design(covar="sex"), peak_drop=2).peaks)
    found = peaks[peaks.lod >= 3].astype({"chr": int}).sort_values(["chr", "pos"])
    columns = expected[["chr", "pos", "lod", "ci_lo", "ci_hi"]]
    np.testing.assert_allclose(found[["chr", "pos", "lod", "left_pos", "right_pos"]], columns, atol=1e-4)


def test_peaks_count_apart_only_if_the_valley_is_deep_below_both():
    lod = np.array([0, 5, 1, 4, 3.5, 6, 0, 2.5, 0, 3, 0, 3, 0, 3.0])
    peaks = PeakRule(peak_drop=2).on_each_chromosome(lod, np.array([0, 14]))
    assert peaks[:, [LOW, POINT, HIGH]].tolist() == [[0, 1, 2], [4, 5, 6], [6, 9, 10], [10, 11, 12], [12, 13, 13]]
    assert PeakRule().on_each_chromosome(lod, np.array([0, 14]))[:, [LOW, POINT, HIGH]].tolist() == [[0, 5, 6]]
    with pytest.raises(InputError, match="between two peaks"):
        PeakRule(peak_drop=0)


@pytest.mark.parametrize("cross_type", ["bc", "f2", "riself"])
def test_planted_loci_are_found_with_their_effects_and_parents(cross_type):
    loci = [qtl.Locus("1", 22, 1.0), qtl.Locus("1", 171, -0.9, 0.5 if cross_type == "f2" else 0.0)]
    cross = qtl.simulate(cross_type, 1500, genetic_map={"1": range(0, 201, 5)}, loci=loci, seed=3).cross
    cross = replace(cross, parents=("Col", "Ler"), positions_mb=1 + cross.positions_cm / 4)
    assert len(qtl.scan(cross, "y").peaks) == 1
    scanned = sorted(qtl.scan(cross, "y", peak_drop=10).peaks, key=lambda row: row["pos"])
    for table in (scanned, qtl.fit(cross, "y", at=[(row["chr"], row["pos"]) for row in scanned]).table):
        assert [row["raises"] for row in table] == ["Ler", "Col"]
        for row, locus in zip(table, loci, strict=True):
            assert row["left_pos"] <= locus.position_cm <= row["right_pos"]
            assert row["left_pos"] <= row["drop_low"] < row["left_pos"] + 5
            assert abs(cross.positions_cm[cross.markers.index(row["marker"])] - row["pos"]) <= 2.5
            assert row["effect"] == pytest.approx(locus.additive, abs=4 * row["effect_se"])
            assert row.get("dominance", 0) == pytest.approx(locus.dominance, abs=4 * row.get("dominance_se", 0))
            in_cm = np.array(pick(row, ("pos", "drop_low", "drop_high", "left_pos", "right_pos")))
            assert pick(row, ("pos_mb", "low_mb", "high_mb", "left_mb", "right_mb")) == pytest.approx(1 + in_cm / 4)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("cross_type", ["bc", "f2", "risib"])
def test_all_commands_give_one_locus_the_same_row(cross_type, design):
    cross = awkward(cross_type)
    peaks = qtl.scan(cross, "y", design=design).peaks
    many = qtl.scan_traits(cross, ["y"], design=design, min_lod=0).peaks
    keys = ("chr", "lod", "drop_low", "drop_high", *MARKERS[1:], *EFFECTS, "raises")
    for peak, other in zip(peaks, many, strict=True):
        fitted = qtl.fit(cross, "y", at=[(peak["chr"], peak["pos"])], design=design)
        assert pick(other, keys) == pytest.approx(pick(peak, keys))
        assert pick(fitted.table[0], keys) == pytest.approx(pick(peak, keys))


def test_a_models_effects_are_its_estimates_at_the_mean_of_the_interactive_covariates():
    cross = awkward("f2")
    age = np.where(np.isnan(cross.traits["y"]), np.nan, cross.traits["age"])
    cross = with_traits(cross, centred=age - np.nanmean(age))
    options = {"at": "1@15,2@20,X@10", "interactions": "1:2"}
    table = qtl.fit(cross, "y", design=qtl.Design(intcovar="age"), **options).table
    estimates = qtl.fit(cross, "y", design=qtl.Design(intcovar="centred"), **options).to_dict()["effects"]
    terms = {row["term"]: [row["estimate"], row["se"]] for row in estimates}
    for row, name in zip(table, ("1@15.0", "2@20.0"), strict=False):
        assert pick(row, EFFECTS[:4]) == pytest.approx(terms[f"{name}a"] + terms[f"{name}d"])
    used = ~np.isnan(age)
    female = cross.sex == 0
    groups = {
        "females": female & (cross.direction == 0),
        "reverse females": female & (cross.direction == 1),
        "males": ~female,
    }
    by_size = sum(terms[f"X@10.0[{name}]"][0] * own[used].mean() for name, own in groups.items() if own.any())
    assert table[2]["effect"] == pytest.approx(by_size) and table[2]["dominance"] is None


def test_a_profile_is_the_gain_of_refitting_and_stays_between_the_neighbours():
    cross, design = awkward("f2"), DESIGNS["weights"]
    result = qtl.fit(cross, "y", at="1@13,1@33,2@20", interactions="1:3", design=design)
    own = result.support.locus == 1
    assert list(result.support.positions_cm[own]) == pytest.approx([0, 7.5, 7.5, 10, 13, 20, 21, 30])
    for position, gain in list(zip(result.support.positions_cm[own], result.support.gain[own], strict=True))[::3]:
        moved = qtl.fit(cross, "y", at=f"1@{position},1@33,2@20", interactions="1:3", design=design)
        assert gain == pytest.approx(moved.drop_one.lod[0])


def test_a_misplaced_locus_is_pointed_out():
    cross = qtl.simulate("bc", 400, genetic_map={"1": range(0, 101, 10)}, loci=[qtl.Locus("1", 80, 2)], seed=1).cross
    assert any("outside its support interval" in note for note in qtl.fit(cross, "y", at="1@30").notes)
    assert not any("support interval" in note for note in qtl.fit(cross, "y", at="1@80").notes)


def test_markers_without_a_physical_position_are_passed_over():
    cross = qtl.simulate("bc", 80, genetic_map={"1": [0, 10, 20, 20, 40, 50]}, seed=1).cross
    cross = replace(cross, positions_mb=np.array([1, np.nan, 5, 7, 11, np.nan]))
    at = ["1@10", cross.markers[2], cross.markers[3], "1@30", "1@45"]
    assert [qtl.fit(cross, "y", at=[one]).table[0]["pos_mb"] for one in at] == [3, 5, 7, 9, None]


@pytest.mark.parametrize(
    ("cross_type", "codes", "parents"),
    [
        ("bc", ("BB", "BA", ""), ("B", "A")),
        ("bc", ("A", "H", ""), ("A", "B")),
        ("bc", ("B", "H", ""), ("B", "A")),
        ("bc", ("C/C", "C/B", ""), ("C", "B")),
        ("f2", ("CC", "CB", "BB"), ("C", "B")),
        ("f2", ("0", "1", "2"), ("A", "B")),
        ("riself", ("Col", "", "Ler"), ("Col", "Ler")),
    ],
)
def test_parents_are_named_by_the_genotype_codes(cross_type, codes, parents):
    assert parent_names(replace(awkward("bc"), cross_type=cross_type, genotype_names=codes)) == parents


def test_each_of_many_searches_has_the_table_of_its_own():
    cross = with_traits(awkward("bc"), flat=np.ones(120))
    cross = replace(cross, positions_mb=cross.positions_cm / 2)
    options = {"loci": 2, "interactions": "pairs", "method": "exhaustive", "drop": 1}
    many = qtl.search_traits(cross, ["age", "flat", "y"], table=True, **options).table
    alone = [(trait, row) for trait in ("age", "y") for row in qtl.search(cross, trait, **options).table]
    for row, (trait, expected) in zip(many, alone, strict=True):
        assert row["trait"] == trait and {key: row[key] for key in expected} == pytest.approx(expected)
    with pytest.raises(InputError, match="table=True"):
        qtl.search_traits(cross, ["y"], **options).table_to_csv("never.csv")


@pytest.mark.parametrize(
    "command",
    [
        "scan --pheno y --peak-drop 2 --perms 20",
        "scan --pheno all",
        "fit --pheno y --at 2@12,9@15",
        "search --pheno y --loci 2",
        "search --pheno all --loci 2",
        "stepwise --pheno y --penalties 2.7,2.6,1.2",
        "stepwise --pheno y --penalties 99,9,9",
    ],
)
def test_the_table_is_written_and_stored(cli, tmp_path, request, command):
    name, *flags = command.split()
    cross = request.config.rootpath / "data" / "backcross.csv"
    files = ["--table", tmp_path / "table.csv", "--out", tmp_path / "result.h5"]
    printed = cli.json("qtl", name, cross, *flags, "--chr", "2,5,9", "--step", 4, "--drop", 2, *files)
    rows, written = printed["peaks" if name == "scan" else "table"], pd.read_csv(tmp_path / "table.csv")
    assert {"chr", "pos", "lod", "drop_low", *MARKERS, "effect", "raises", "percent"} <= set(written)
    assert list(written.marker) == [row["marker"] for row in rows]
    assert list(written.effect) == pytest.approx([row["effect"] for row in rows])
    assert scanfit.load(tmp_path / "result.h5").table == rows
