import numpy as np
import pytest

from scanfit import InputError, qtl


@pytest.mark.parametrize(
    ("cross_type", "expected"),
    [("bc", 0.1648), ("dh", 0.1648), ("riself", 0.2479), ("risib", 0.3315), ("f2", 0.2889)],
)
def test_genotypes_change_across_20_cm_at_the_textbook_rate(cross_type, expected):
    calls = qtl.simulate(cross_type, 40_000, genetic_map={"1": [0, 20]}, seed=1).cross.calls
    assert np.mean(calls[0] != calls[1]) == pytest.approx(expected, abs=0.008)


def test_heritability_missing_calls_and_errors():
    options = {
        "genetic_map": {"1": [0, 0.001]},
        "loci": [qtl.Locus("1", 0, 1, 0.5)],
        "heritability": 0.3,
        "seed": 1,
    }
    assert qtl.fit(qtl.simulate("f2", 30_000, **options).cross, "y", at="1@0").percent == pytest.approx(30, abs=1.5)
    calls = qtl.simulate("f2", 30_000, missing=0.2, error_prob=0.05, **options).cross.calls
    typed = (calls > 0).all(axis=0)
    assert (np.mean(calls == 0), np.mean(calls[0, typed] != calls[1, typed])) == pytest.approx((0.2, 0.096), abs=0.008)


@pytest.mark.parametrize(
    ("cross_type", "loci", "n", "pairs", "heritability"),
    [("bc", 5, 1000, 3, 31), ("bc", 6, 1000, 3, 34), ("f2", 4, 500, 0, 20)],
)
def test_the_papers_sets_follow_its_appendix(cross_type, loci, n, pairs, heritability):
    truth = qtl.simulate_benchmark(cross_type, loci, seed=1)
    assert truth.cross.calls.shape == (92, n) and len(truth.cross.chromosomes) == 19
    assert len({locus.chromosome for locus in truth.loci}) == loci and len(truth.interactions) == pairs
    gaps = np.diff(truth.cross.positions_cm)
    assert (gaps[gaps > 0].mean(), gaps[gaps > 0].std()) == pytest.approx((15, 7.6), abs=2)
    at = [(locus.chromosome, locus.position_cm) for locus in truth.loci]
    explained = qtl.fit(truth.cross, "y", at=at, interactions=[pair[:2] for pair in truth.interactions]).percent
    assert 0.6 * heritability < explained < 1.2 * heritability  # the markers see only part of it


def test_a_written_simulation_reads_back(tmp_path):
    truth = qtl.simulate("f2", 50, genetic_map={"1": [0, 10], "X": [0, 5]}, missing=0.1, error_prob=0.05, seed=1)
    truth.to_csv(tmp_path / "cross.csv")
    found = qtl.read_cross(tmp_path / "cross.csv")
    assert np.array_equal(found.calls, truth.cross.calls) and np.array_equal(
        found.traits.values, truth.cross.traits.values
    )
    (tmp_path / "map.csv").write_text("marker,chr,pos\na,7,1.5\nb,7,20\n")
    assert qtl.simulate("bc", 20, genetic_map=tmp_path / "map.csv", seed=1).cross.positions_cm.tolist() == [
        1.5,
        20,
    ]


def test_a_locus_off_the_map_is_refused():
    with pytest.raises(InputError, match="outside chromosome 1"):
        qtl.simulate("bc", 10, genetic_map={"1": [0, 10]}, loci=[qtl.Locus("1", 11)])
