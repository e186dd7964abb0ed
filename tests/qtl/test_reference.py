"""R/qtl 1.58's results on public crosses."""

import re

import numpy as np
import pandas as pd
import pytest

from scanfit import qtl


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "qtl"


@pytest.fixture(scope="module")
def hyper(folder):
    return qtl.read_cross(folder / "hyper.csv").select(skip="X")


@pytest.mark.parametrize(
    ("file", "trait", "suffix", "design"),
    [
        ("hyper.csv", "bp", "", {}),
        ("listeria.csv", "T264", "", {}),
        ("sug.csv", "bp", "", {}),
        ("sug.csv", "heart_wt", "_covar_bw", {"covar": ["bw"]}),
        ("sug.csv", "heart_wt", "_intcovar_bw", {"intcovar": ["bw"]}),
        ("gutlength.csv", "gutlength", "", {}),
        ("gutlength.csv", "gutlength", "_covar_cross", {"covar": ["cross"]}),
        ("iron.zip", "liver", "", {}),
        ("grav2.zip", "T240", "", {}),
        ("multitrait.csv", "X3.Hydroxypropyl", "", {}),
    ],
)
def test_scan(folder, file, trait, suffix, design):
    name = "_".join(dict.fromkeys([file.split(".")[0], trait]))
    expected = pd.read_csv(folder / "reference" / f"scan_{name}{suffix}.csv", dtype={"chr": str})
    cross = qtl.read_cross(folder / file).select(list(expected.chr.unique()))
    found = qtl.scan(cross, trait, design=qtl.Design(**design)).to_frame()
    assert list(found.chr) == list(expected.chr)
    np.testing.assert_allclose(found[["pos", "lod"]], expected[["pos", "lod"]], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("name", "trait"), [("hyper", "bp"), ("listeria", "T264"), ("sug", "bp")])
def test_scan2(folder, name, trait):
    expected = pd.read_csv(folder / "reference" / f"scan2_{name}_{trait}.csv")
    found = qtl.scan2(qtl.read_cross(folder / f"{name}.csv").select(skip="X"), trait)
    np.testing.assert_allclose(found.lods, expected.filter(like="lod."), rtol=0, atol=1e-5)
    # Positions can tie, as next to an untyped marker, so R/qtl's are checked by the LOD that we find there.
    for row in expected[expected.chr1 != expected.chr2].itertuples():
        first_f, second_f, first_a, second_a = (
            np.argmin(np.abs(found.positions_cm - at) + 1e6 * (found.chromosomes != str(name)))
            for name, at in zip((row.chr1, row.chr2) * 2, (row.pos1f, row.pos2f, row.pos1a, row.pos2a), strict=True)
        )
        assert found.surface[[first_f, second_a], [second_f, first_a]] == pytest.approx(
            found.lods[row.Index, [0, 3]], abs=1e-4
        )


def test_fit(folder, hyper):
    text = (folder / "reference" / "fit_hyper_bp.txt").read_text()
    found = qtl.fit(hyper, "bp", at="1@68.3,4@29.5,6@60,15@17.5", interactions="3:4")

    def rows(term):
        return [
            [float(word) for word in line.strip(" *").split()]
            for line in re.findall(rf"^{term} +([-\d].*)$", text, re.MULTILINE)
        ]

    df, ss, _, lod, percent = rows("Model")[0]
    assert (found.df, found.null_rss - found.rss, found.lod, found.percent) == pytest.approx(
        (df, ss, lod, percent), rel=1e-8
    )
    for row in found.to_dict()["drop_one"]:
        df, ss, lod, percent, f, _, p = rows(row["term"])[0]
        assert [row[key] for key in ("df", "ss", "lod", "percent", "f")] == pytest.approx(
            [df, ss, lod, percent, f], rel=5e-4
        )
        assert row["p"] == pytest.approx(p, rel=5e-3)
    for row in found.to_dict()["effects"]:
        assert [row["estimate"], row["se"]] == pytest.approx(rows(row["term"])[-1][:2], abs=6e-5)


def test_f2_and_ril_effects_are_coded_as_in_rqtl(folder):
    f2 = qtl.fit(folder / "listeria.csv", "T264", at="5@28,13@26", interactions="pairs").estimates
    np.testing.assert_allclose(
        f2.values,
        [164.6789, -53.599, -0.9181, 31.6074, 35.3206, -11.1427, -5.3556, 8.4273, 61.7904],
        atol=1e-4,
    )
    ril = qtl.fit(folder / "multitrait.csv", "X3.Hydroxypropyl", at="4@9,5@36", interactions="pairs").estimates
    np.testing.assert_allclose(ril.values, [4003.2, -2315.9, -3309.2, 2001.2], atol=0.06)


def test_intervals_and_threshold(hyper):
    result = qtl.scan(hyper, "bp", perms=10_000, seed=1)
    peak = result.peaks[0]
    assert [peak[key] for key in ("pos", "drop_low", "drop_high", "bayes_low", "bayes_high")] == pytest.approx(
        [29.5, 18.6, 30.6, 17.5, 31.0]
    )
    assert result.threshold() == pytest.approx(2.70, abs=0.07)


def test_linked_loci_are_joint_in_scan2_and_marginal_in_fit(hyper):
    result = qtl.scan2(hyper.select([11]), "bp")
    first, second = (np.abs(result.positions_cm - at).argmin() for at in (42.2, 47.2))
    assert result.surface[first, second] == pytest.approx(3.23, abs=0.005)
    assert qtl.fit(hyper, "bp", at="11@42.2,11@47.2", interactions="pairs").lod == pytest.approx(1.61, abs=0.005)


@pytest.mark.parametrize(
    ("lod", "loci"),
    [
        (14.189788, "1@68.3 4@29.5"),
        (16.165535, "1@68.3 4@30.0 6@66.7"),
        (19.486097, "1@68.3 3@37.2 3@42.2 4@29.5"),
        (22.048247, "1@68.3 3@37.2 3@42.2 4@29.5 6@66.7"),
    ],
)
def test_certified_optima(hyper, lod, loci):
    result = qtl.search(hyper, "bp", loci=len(loci.split()), method="certified")
    assert result.certified and result.lod == pytest.approx(lod, abs=1e-6)
    assert " ".join(f"{locus['chr']}@{locus['pos']:.1f}" for locus in result.loci) == loci


def test_stepwise_is_at_least_as_good(hyper):
    assert qtl.stepwise(hyper, "bp", penalties=(2.69, 2.62, 1.19), max_loci=8).plod >= 10.407


def test_listerias_four_layouts_give_one_result(folder):
    expected = qtl.scan(folder / "listeria.csv", "T264").lod
    for file, traits in (("rot", None), ("gen", "phe"), ("gen_rot", "phe_rot")):
        cross = qtl.read_cross(folder / f"listeria_{file}.csv", pheno_file=traits and folder / f"listeria_{traits}.csv")
        assert np.array_equal(qtl.scan(cross, "T264").lod, expected)


@pytest.mark.parametrize(
    ("file", "traits", "trait", "cross_type", "n"),
    [
        ("ColKas_geno.csv", "ColKas_pheno.csv", "holes", "riself", 126),
        ("BXD.txt", "trait.txt", "T1", "risib", 30),
        ("b6btbr.zip", None, "log10_insulin_10wk", "f2", 544),
        ("bxd.zip", None, "10001", "risib", 34),
    ],
)
def test_the_other_crosses_run(folder, file, traits, trait, cross_type, n):
    cross = qtl.read_cross(folder / file, pheno_file=traits and folder / traits)
    result = qtl.scan(cross, trait)
    assert (cross.cross_type, result.n) == (cross_type, n) and 1 < result.lod.max() < 20


def test_a_geno_file_without_traits_can_be_described(folder):
    assert qtl.summary(folder / "AXB.geno").to_dict()["markers"] == 499
