"""What the pictures of scans and models show."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from crosses import awkward, with_traits

from scanfit import qtl
from scanfit.qtl.plots.labels import short_names, wrapped


@pytest.mark.parametrize(
    ("names", "labels", "pattern"),
    [
        (["chr1", "chr2"], ["chr1", "chr2"], ""),
        (["scaffold_101", "scaffold_102"], ["101", "102"], "scaffold_…"),
        (["Ta_1A_refseq_v2", "Ta_2B_refseq_v2"], ["1A", "2B"], "Ta_…_refseq_v2"),
        (["linkage", "linkage_b"], ["linkage", "linkage_b"], ""),
        (["1", "a_very_long_name_of_a_contig_77"], ["1", "a_very_lo…_contig_77"], ""),
    ],
)
def test_labels_keep_what_tells_chromosomes_apart(names, labels, pattern):
    assert short_names(names) == (labels, pattern)


def test_a_long_label_is_broken_and_loses_nothing():
    assert wrapped("Triticum_aestivum_chr1_refseq_v2.1@44.3") == "Triticum_aestivum_chr1_\nrefseq_v2.1@44.3"
    assert wrapped("x" * 50).split() == ["x" * 24, "x" * 24, "xx"]


def test_long_chromosome_names_do_not_overprint():
    names = [f"{'Unplaced_scaffold' if c % 2 else 'NC_0030'}_{c}_assembly" for c in range(25)]
    cross = qtl.simulate("bc", 40, genetic_map={name: [0, 20, 40] for name in names}, seed=1).cross
    figure = qtl.scan(cross, "y").plot()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    assert len({label.get_text() for label in labels}) == len(names)
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in pairwise(labels))


def test_x_has_its_own_line():
    result = qtl.scan(awkward("f2"), "y", perms=50, seed=1)
    lines = [own for own in result.plot().axes[0].collections if "threshold" in own.get_label()]
    (autosomes,), (x,) = (line.get_segments() for line in lines)
    assert [autosomes[0, 1], x[0, 1]] == [result.threshold(chromosome=name) for name in ("1", "X")]
    assert autosomes[1, 0] == pytest.approx(x[0, 0])


def test_each_profile_rises_to_its_own_locuss_gain():
    result = qtl.search(awkward("bc"), "y", loci=2, method="exhaustive")
    for shown in (result, replace(result, support=None, details=None)):  # the second as from an older file
        tops = [np.nanmax(axes.lines[0].get_ydata()) for axes in shown.plot().axes[:2]]
        assert tops == pytest.approx(result.drop_one.lod) and max(tops) < result.lod


def test_significant_peaks_stand_out_among_many_traits():
    noise = {f"t{i}": row for i, row in enumerate(np.random.default_rng(1).normal(size=(4, 400)))}
    result = qtl.scan_traits(with_traits(awkward("f2", n=400), **noise), ["y", *noise], perms=100, seed=1, min_lod=1)
    significant = result.peak_table.p <= 0.05
    marked, others = result.plot().axes[0].collections[:2]
    assert 0 < significant.sum() < len(significant) == len(marked.get_offsets()) + len(others.get_offsets())
    assert list(marked.get_array()) == sorted(result.peak_table.lod[significant])
