"""Thresholds of their own for the autosomes and for X."""

import numpy as np
import pandas as pd
import pytest
from crosses import DESIGNS, awkward, orders, twin_genome, twin_model
from naive import genetics

from scanfit import InputError, qtl
from scanfit.qtl.x_threshold import PartMaxima, x_permutations, x_share


def test_thresholds_and_p_values_follow_from_rqtls_maxima(shared):
    maxima, thresholds, peaks = (
        pd.read_csv(shared / "qtl" / "reference2" / f"xperm_hyper_{name}.csv")
        for name in ("maxima", "thresholds", "pvalues")
    )
    ours = qtl.scan(shared / "qtl" / "hyper.csv", "bp", perms=200, seed=1).part_maxima
    of_part = {part: own.lod.to_numpy() for part, own in maxima.groupby("part")}
    assert (len(ours.autosomes), len(ours.x)) == (len(of_part["A"]), len(of_part["X"]))
    theirs = PartMaxima(autosomes=of_part["A"], x=of_part["X"], x_share=ours.x_share, x_chromosomes=("X",))
    for row in thresholds.itertuples():
        assert theirs.threshold(row.alpha, row.part == "X") == pytest.approx(row.threshold, abs=1e-7)
    for row in peaks.itertuples():
        share = np.mean(of_part["X" if row.chr == "X" else "A"] >= row.lod)
        assert theirs.genome_wide(share, row.chr == "X") == pytest.approx(row.pval, abs=1e-7)
    assert np.quantile(ours.x, [0.5, 0.9]) == pytest.approx(np.quantile(theirs.x, [0.5, 0.9]), rel=0.07)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_each_parts_maxima_equal_plain_regression(design):
    cross = awkward("f2")
    result = qtl.scan(cross, "y", design=design, perms=10, seed=5)
    parts, genome, drawn = result.part_maxima, twin_genome(cross), orders(cross, design, 26, 5)
    assert len(parts.x) == 26  # 10 times 67.9 cM over 27 cM
    assert parts.autosomes[3] == pytest.approx(genetics.scan(genome[:-1], twin_model(cross, design, drawn[3])).max())
    # The third round pairs each of the trait's permutations with the second shuffled copy of X.
    crossed = not design.intcovar and not design.weights
    order = drawn[3][np.argsort(drawn[11])] if crossed else drawn[23]
    assert parts.x[23] == pytest.approx(genetics.scan(genome[-1:], twin_model(cross, design, order)).max())
    plain = qtl.scan(cross, "y", design=design, perms=10, seed=5, x_threshold=False)
    assert plain.part_maxima is None and "thresholds_x" not in plain.to_dict()
    np.testing.assert_allclose(result.maxima, plain.maxima)


def test_a_peak_is_judged_by_its_own_part():
    cross = awkward("f2")
    result = qtl.scan(cross, "y", perms=300, seed=1)
    printed = result.to_dict()
    assert result.threshold(chromosome="X") == printed["thresholds_x"]["0.05"]
    assert result.threshold(chromosome=1) == printed["thresholds_autosomes"]["0.05"]
    assert result.threshold() == printed["thresholds"]["0.05"]
    with pytest.raises(InputError, match="chromosome"):
        result.threshold(chromosome="9")
    many = qtl.scan_traits(cross, ["y"], perms=300, seed=1, min_lod=0).peaks
    for peak, other in zip(result.peaks, many, strict=True):
        assert (peak["p"] <= 0.05) == (peak["lod"] >= result.threshold(chromosome=peak["chr"]))
        assert [other["p"], other["threshold"]] == pytest.approx([peak["p"], result.threshold(0.05, peak["chr"])])


def test_one_threshold_serves_where_x_is_not_apart():
    for cross in (awkward("risib"), awkward("f2").select("X"), awkward("f2").select(skip="X")):
        assert qtl.scan(cross, "y", perms=5, seed=1).part_maxima is None


def test_a_part_of_no_length_still_gets_a_share():
    assert x_permutations(100, x_share(1000.0, 0.0)) == 9900
    assert x_permutations(100, x_share(0.0, 50.0)) == x_permutations(100, x_share(0.0, 0.0)) == 100
