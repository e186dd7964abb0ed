import h5py
import numpy as np
import pytest
from crosses import awkward
from naive import genetics
from scipy.integrate import quad

from scanfit import InputError, qtl
from scanfit.qtl.genetics.chromosome import Chromosome


@pytest.mark.parametrize("map_function", ["haldane", "kosambi", "morgan", "carter-falconer"])
@pytest.mark.parametrize("cross_type", ["bc", "f2", "riself", "risib", "dh"])
def test_probabilities_equal_a_forward_backward_pass_on_the_whole_grid(cross_type, map_function):
    cross = awkward(cross_type)
    found = qtl.genotype_probabilities(cross, grid=qtl.Grid(step=3, error_prob=0.002, map_function=map_function))
    for name, ours in found.items():
        twin = genetics.Chromosome(cross, name, 3, 0.002, map_function)
        np.testing.assert_allclose(ours.positions_cm, twin.positions, atol=1e-10)
        np.testing.assert_allclose(ours.values.transpose(0, 2, 1), twin.probabilities, atol=1e-11)


def test_conflicting_calls_at_tied_markers_stay_finite_without_typing_errors():
    cross = awkward("f2")
    values = qtl.genotype_probabilities(cross, grid=qtl.Grid(error_prob=0))["1"].values
    np.testing.assert_allclose(values.sum(axis=1), 1)


def test_a_gap_past_the_end_of_morgans_function_is_unlinked():
    cross = qtl.simulate("bc", 30, genetic_map={"1": [0, 80, 200]}, missing=0.3, seed=1).cross
    ours = qtl.genotype_probabilities(cross, grid=qtl.Grid(step=0, map_function="morgan"))["1"].values
    np.testing.assert_allclose(ours[:, 0][cross.calls == 0], 0.5)


@pytest.mark.parametrize("cross_type", ["bc", "f2"])
def test_stored_cubics_are_the_least_squares_fit_of_equation_7(cross_type, tmp_path):
    cross = qtl.simulate(cross_type, 12, genetic_map={"1": [2, 20, 80]}, missing=0.3, seed=3).cross
    qtl.prepare(cross, tmp_path / "cross.h5")
    with h5py.File(tmp_path / "cross.h5") as file:
        group = {name: dataset[()] for name, dataset in file["genotypes/0"].items()}
    np.testing.assert_allclose(
        group["probabilities"].transpose(0, 2, 1), genetics.Chromosome(cross, "1").probabilities, atol=1e-7
    )
    assert group["segment_lengths_cm"].tolist() == [18, 15, 15, 15, 15]  # the long interval is halved twice
    for start, length, (g0, g1, q1, q2) in zip(
        group["segment_starts_cm"], group["segment_lengths_cm"], group["cubics"][:, -1], strict=True
    ):

        def error(z, start=start, length=length, g0=g0, g1=g1, q1=q1, q2=q2):
            twin = genetics.Chromosome(cross, "1", step=0, extra=[start + z])
            exact = twin.contrasts(np.abs(twin.positions - start - z).argmin())[:, -1]
            return g0 * (1 - z / length) + g1 * z / length + z * (z - length) * (q1 + z * q2) - exact

        assert np.abs([error(0), error(length)]).max() < 1e-6
        assert np.abs(error(0.37 * length)).max() < 2e-4
        for power in (1, 2):  # what is left is orthogonal to both free terms
            inner = quad(
                lambda u, f=error, k=power, length=length: f(u * length)[0] * u**k * (u - 1),
                0,
                1,
                epsabs=1e-9,
            )[0]
            assert abs(inner) < 2e-8


def test_tied_markers_count_once_in_a_search_only_if_they_agree():
    calls = np.array([list("AAAAA"), list("HHHHH"), list("AAAHH"), list("HHHAA")])
    cross = qtl.cross_from_arrays(calls, chromosomes=["1"] * 5, positions_cm=[0, 10, 10, 10, 30], traits={})
    exact = Chromosome(cross, "1", qtl.Grid(step=0, error_prob=0), merge_ties=True)
    assert exact.distinct_places().tolist() == [0, 1, 3, 4]


def test_base_pairs_are_refused():
    cross = qtl.simulate("bc", 10, genetic_map={"1": [3e6, 9e7]}, seed=1).cross
    with pytest.raises(InputError, match="base pairs"):
        qtl.scan(cross, "y")
