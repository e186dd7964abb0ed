from dataclasses import replace

import h5py
import numpy as np
import pytest
from crosses import DESIGNS, awkward, orders, twin_genome, twin_model, with_traits
from naive import genetics
from scipy import stats

import scanfit
from scanfit import InputError, Run, qtl


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("cross_type", ["bc", "f2", "risib"])
def test_scan_and_its_permutations_equal_plain_regression(cross_type, design):
    cross = awkward(cross_type)
    genome, result = twin_genome(cross), qtl.scan(cross, "y", design=design, perms=35, seed=5)
    np.testing.assert_allclose(result.lod, genetics.scan(genome, twin_model(cross, design)), atol=1e-7)
    expected = [
        genetics.scan(genome, twin_model(cross, design, order)).max() for order in orders(cross, design, 35, 5)[[0, 34]]
    ]
    np.testing.assert_allclose(result.maxima[[0, 34]], expected, atol=1e-7)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("cross_type", ["bc", "f2", "riself"])
def test_scan2_and_its_permutations_equal_plain_regression(cross_type, design):
    cross = awkward(cross_type, n=200, genetic_map={"1": [0, 13, 26], "2": [3.3, 21], "3": [12.0], "X": [0, 16]})
    count = 3 if design.weights or design.intcovar else 34
    genome, result = twin_genome(cross), qtl.scan2(cross, "y", design=design, perms=count, seed=2)
    np.testing.assert_allclose(result.lods, genetics.scan2(genome, twin_model(cross, design)), atol=1e-6)
    model = twin_model(cross, design, orders(cross, design, count, 2)[-1])
    expected = [*genetics.scan2(genome, model).max(axis=0), genetics.scan(genome, model).max()]
    np.testing.assert_allclose(result.maxima[-1], expected, atol=1e-6)


def test_scan2_of_chromosomes_cut_into_tiles():
    genetic_map = {"1": np.arange(0, 140, 2.0), "2": np.arange(0, 80, 2.0)}
    cross = replace(awkward("bc", n=60, genetic_map=genetic_map), grid=qtl.Grid(step=0, error_prob=0.01))
    result = qtl.scan2(cross, "y", perms=300, seed=1)
    genome = twin_genome(cross)
    np.testing.assert_allclose(result.lods, genetics.scan2(genome, twin_model(cross, DESIGNS["plain"])), atol=1e-6)
    model = twin_model(cross, DESIGNS["plain"], orders(cross, DESIGNS["plain"], 300, 1)[-1])
    np.testing.assert_allclose(result.maxima[-1, :5], genetics.scan2(genome, model).max(axis=0), atol=1e-6)
    first, second = result.best_full.T
    np.testing.assert_allclose(result.surface[first, second], result.lods[:, 0], rtol=1e-6)


def test_a_repeated_marker_adds_no_peak():
    once = qtl.simulate("f2", 80, genetic_map={"1": [0, 20], "2": [0, 30]}, seed=4).cross
    calls = np.array(list("-AHB"))[once.calls[[0, 1, 1, 2, 3]].T]
    twice = qtl.cross_from_arrays(
        calls, chromosomes=list("11122"), positions_cm=[0, 20, 20, 0, 30], traits={"y": once.traits["y"]}
    )
    a, b = (qtl.scan2(cross, "y", grid=qtl.Grid(step=0, error_prob=0)) for cross in (once, twice))
    np.testing.assert_allclose(a.lods, b.lods, atol=1e-7)


@pytest.mark.parametrize(
    "analysis",
    [qtl.scan, qtl.scan2, lambda *given, **options: qtl.search(*given, loci=3, effort=0.2, **options)],
)
def test_permutations_depend_on_the_seed_alone(analysis):
    cross, design = awkward("f2"), DESIGNS["covariates"]
    one, two = (analysis(cross, "y", design=design, perms=300, seed=7, run=Run(threads=threads)) for threads in (1, 2))
    assert np.array_equal(one.maxima, two.maxima)
    np.testing.assert_allclose(analysis(cross, "y", design=design, perms=40, seed=7).maxima, one.maxima[:40], atol=1e-9)
    assert not np.allclose(analysis(cross, "y", design=design, perms=40, seed=8).maxima, one.maxima[:40])


def test_permutations_stay_within_sex_direction_and_strata():
    cross = awkward("f2")
    rows = np.flatnonzero(~np.isnan(cross.traits["y"]))
    for order in orders(cross, qtl.Design(strata=["batch"]), 5, 1):
        for key in (cross.sex, cross.direction * (cross.sex == 0), cross.traits["batch"]):
            assert np.array_equal(key[rows][order], key[rows])


def test_adjusted_p_values_are_uniform_without_a_qtl():
    crosses = (
        qtl.simulate("bc", 60, genetic_map={"1": [0, 20, 50], "2": [0, 30]}, seed=seed).cross for seed in range(150)
    )
    p = [qtl.scan(cross, "y", perms=199, seed=i).peaks[0]["p"] for i, cross in enumerate(crosses)]
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_transforms():
    cross = awkward("bc")
    y = np.exp(cross.traits["y"]).round(-1) + 1  # with ties
    ranks = stats.norm.ppf((stats.rankdata(y, nan_policy="omit") - 0.5) / np.isfinite(y).sum())
    cross = with_traits(cross, raw=y, logged=np.log(y), ranked=ranks, negative=-y)
    for transform, name in (("log", "logged"), ("rank-normal", "ranked")):
        np.testing.assert_allclose(
            qtl.scan(cross, "raw", design=qtl.Design(transform=transform)).lod,
            qtl.scan(cross, name).lod,
            atol=1e-9,
        )
    with pytest.raises(InputError, match="116 values at or below zero"):
        qtl.scan(cross, "negative", design=qtl.Design(transform="log"))


def test_units_of_traits_and_covariates_do_not_matter():
    cross = awkward("f2")
    scaled = with_traits(cross, y=cross.traits["y"] * 1e-12 + 1e-7, age=cross.traits["age"] * 1e6 + 1e12)
    a, b = (qtl.scan(each, "y", design=DESIGNS["interactive"]).lod for each in (cross, scaled))
    np.testing.assert_allclose(a, b, atol=1e-7)


def test_factors_and_redundant_covariates():
    cross = awkward("bc")
    code = np.unique(cross.traits["batch"], return_inverse=True)[1] + 1
    stray = np.where(np.arange(120) == 9, "n.d.", cross.traits["w"].astype(str))
    cross = with_traits(cross, code=code, twice=2 * cross.traits["age"], lost=np.isnan(cross.traits["y"]), stray=stray)
    expected = qtl.scan(cross, "y", design=DESIGNS["covariates"]).lod
    result = qtl.scan(cross, "y", design=qtl.Design(covar=["age", "code", "twice", "lost"], factors=["code"]))
    np.testing.assert_allclose(result.lod, expected, atol=1e-9)
    assert any("redundant here: twice, lost" in note for note in result.notes)
    assert any("--factor code" in note for note in qtl.scan(cross, "y", design=qtl.Design(covar="code")).notes)
    with pytest.raises(InputError, match=r"row 10, has 'n\.d\.'"):
        qtl.scan(cross, "y", design=qtl.Design(covar="stray"))


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_many_traits_equal_one_at_a_time(design, tmp_path):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(9, 120))
    values[4:6, :30] = values[6, 50:] = np.nan
    traits = {f"t{i}": row for i, row in enumerate(values)} | {
        "flat": np.ones(120),
        "empty": np.full(120, np.nan),
    }
    cross = with_traits(awkward("f2"), **traits)
    result = qtl.scan_traits(cross, list(traits), design=design, perms=20, seed=3, min_lod=1.5)
    assert [bool(problem) for problem in result.problems] == [False] * 9 + [True] * 2
    for i in range(9):
        alone = qtl.scan(cross, f"t{i}", design=design, perms=20, seed=3)
        np.testing.assert_allclose(result.lod[i], alone.lod, rtol=1e-7, atol=1e-7)
        assert result.thresholds[i] == pytest.approx(alone.threshold())
        expected = [peak for rank, peak in enumerate(alone.peaks) if rank == 0 or peak["lod"] >= 1.5]
        found = [peak for peak in result.peaks if peak["trait"] == f"t{i}"]
        for key in ("lod", "pos", "drop_low", "drop_high", "p"):
            assert [peak[key] for peak in found] == pytest.approx([peak[key] for peak in expected])
    streamed = qtl.scan_traits(
        cross, list(traits), design=design, perms=20, seed=3, min_lod=1.5, out=tmp_path / "traits.h5"
    )
    assert streamed.lod is None and scanfit.load(tmp_path / "traits.h5").to_dict() == result.to_dict()
    with h5py.File(tmp_path / "traits.h5") as file:
        np.testing.assert_array_equal(file["lod"], result.lod)
