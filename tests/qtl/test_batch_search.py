"""The certified search for many traits at once."""

import math
import pickle

import numpy as np
import pytest
from crosses import DESIGNS, awkward, orders, twin_genome, twin_model
from naive import genetics
from searches import Problem

from scanfit import InputError, qtl
from scanfit.qtl.searching.batch import tables
from scanfit.qtl.searching.batch.certifier import Certifier, joined
from scanfit.qtl.searching.batch.cones import cone_of
from scanfit.qtl.searching.batch.order import RowOrder
from scanfit.qtl.searching.batch.segments import Segments
from scanfit.qtl.setup.sample import lod_of
from scanfit.runtime.workers import Serial, Workers

SMALL = {"1": [0, 7.5, 7.5, 21], "2": [13.3, 24], "X": [0, 16]}


@pytest.fixture(scope="module")
def problem():
    return Problem(awkward("bc"), 3, "1:2", 70, DESIGNS["covariates"], qtl.Grid(step=2))


def assert_same(best, other):
    for mine, theirs in zip(best, other, strict=True):
        np.testing.assert_array_equal(mine, theirs)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize(
    ("cross_type", "loci", "interactions"), [("bc", 3, "pairs"), ("f2", 2, "none"), ("riself", 3, "1:2")]
)
def test_a_trait_and_its_permutations_get_the_best_of_all_models(cross_type, loci, interactions, design):
    cross = awkward(cross_type, n=150, genetic_map=SMALL)
    problem = Problem(cross, loci, interactions, 3, design)
    study, order = problem.study, None
    if study.sample.permutes_simply:
        best, order = problem.search(), orders(cross, design, 3, problem.seed)[-1]
    else:
        certifier = Certifier(problem.space, problem.plan, study.sample.null(True).covariates)
        best = certifier.run(study.residual(True)[None, None], math.inf, Serial())
    expected = genetics.best_model(twin_genome(cross), twin_model(cross, design, order), loci, problem.plan.pairs, 5)
    assert best.certified.all()
    assert lod_of(best.values[-1], study.sample.n) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("file", "trait", "chromosomes", "loci", "interactions"),
    [
        ("hyper.csv", "bp", ["1", "2", "3", "4", "5", "6", "7", "8"], 3, "none"),
        ("hyper.csv", "bp", ["4", "15", "X"], 4, "none"),
        ("hyper.csv", "bp", ["6", "8", "15"], 3, "pairs"),
        ("listeria.csv", "T264", ["1", "5", "13", "15", "X"], 3, "none"),
        ("listeria.csv", "T264", ["5", "13"], 2, "pairs"),
    ],
)
def test_real_permutations_equal_the_search_of_one_trait(shared, file, trait, chromosomes, loci, interactions):
    cross = qtl.read_cross(shared / "qtl" / file)
    problem = Problem(cross.select(chromosomes), loci, interactions, 4, trait=trait)
    np.testing.assert_allclose(problem.search().values, problem.in_turn(prune=True), rtol=0, atol=1e-9)


@pytest.mark.parametrize("effort", [math.inf, 1e-4])
def test_a_trait_does_not_depend_on_its_batch_or_on_the_threads(problem, effort):
    certifier, values = problem.certifier(), problem.values
    with Workers(2) as workers:
        whole = certifier.run(values, effort, workers)
    copy = pickle.loads(pickle.dumps(certifier))
    assert_same(whole, joined([copy.run(part, effort, Serial()) for part in np.split(values, [1, 4, 41])]))
    assert_same([field[::-1] for field in whole], certifier.run(values[::-1], effort, Serial()))


def test_spreading_covers_every_trait_in_blocks(problem):
    certifier = problem.certifier()
    certifier.block = 32
    with Workers(progress=True) as workers, workers.stage("", 70):
        spans, parts = zip(*certifier.spread(70, problem.values.__getitem__, math.inf, workers), strict=True)
    assert spans == (range(23), range(23, 46), range(46, 70))
    np.testing.assert_array_equal(joined(parts).values, problem.search().values)


def test_a_trait_that_runs_out_of_effort_keeps_a_model_and_is_not_certified(problem):
    exact = problem.search()
    shares = []
    for effort in (1e-9, 1e-4, 1.0):
        best = problem.search(effort)
        assert (best.values >= exact.values).all() and (best.values < 1).all()
        np.testing.assert_array_equal(best.values[best.certified], exact.values[best.certified])
        shares.append(best.certified.mean())
    assert shares[0] == 0 and shares[-1] == 1


def test_a_planted_model_is_found_exactly_and_a_trait_of_zeros_ends():
    problem = Problem(awkward("bc"), 2, "none", 1, grid=qtl.Grid(step=2))
    lattice, null = problem.space.lattice, problem.study.sample.null(True)
    scores = np.einsum("pt,pti->pi", lattice.weight[:, 0], problem.space.vectors[lattice.rows[:, 0]])
    values = np.array([null.residuals(scores[7] - 2 * scores[30])[0], np.zeros(len(scores[0]))])
    best = problem.certifier().run(values[:, None], math.inf, Serial())
    assert best.loci[0].tolist() == [7, 30] and best.certified.all()
    np.testing.assert_allclose(best.values, [0, 1], atol=1e-11)


def test_a_search_that_is_too_large_says_so_beforehand():
    problem = Problem(qtl.simulate("f2", 2000, seed=1).cross, 9, "pairs", 1)
    assert problem.certifier().effort(1) == math.inf
    with pytest.raises(InputError, match="too large"):
        problem.search()


def test_the_order_has_each_row_once(problem):
    segments = Segments(problem.space, False)
    order = RowOrder(segments, 4, 2)
    rows = np.vstack([order.rows(range(5)), order.rows(range(5, order.count))])
    expected = [
        [a, b, c, wiring]
        for a in range(len(segments))
        for b in range(segments.after[a], len(segments))
        for c in range(segments.after[b], len(segments))
        for wiring in range(2)
    ]
    assert sorted(rows.tolist()) == expected


@pytest.mark.parametrize("cross_type", ["bc", "f2"])
def test_a_cone_holds_every_point_of_its_segment(cross_type):
    space = Problem(awkward(cross_type), 1, "none", 1, grid=qtl.Grid(step=1)).space
    segments = Segments(space, False)
    for first, last, vector, width in zip(segments.first, segments.last, segments.vector, segments.width, strict=True):
        weights = segments.weights()[first : last + 1, : space.lattice.shape[first, 0], :width]
        cone = cone_of(weights, np.atleast_2d(np.cov(space.vectors[vector : vector + width])), 0.2)
        assert np.linalg.eigvalsh(weights @ (cone.up - cone.down) @ weights.transpose(0, 2, 1)).max() <= 0
        assert np.linalg.eigvalsh(cone.up).min() > -1e-12


def test_a_strong_locus_is_fixed_first_which_saves_most_of_the_work(monkeypatch):
    loci = [qtl.Locus("2", 33, 2.0)]
    cross = qtl.simulate(
        "bc", 200, genetic_map={name: np.arange(0, 91, 15) for name in "1234"}, loci=loci, seed=1
    ).cross
    problem = Problem(cross, 3, "none", 1)
    problem.values = problem.study.residual(False)[None, None]
    first = problem.search()
    monkeypatch.setattr(tables, "_STRONG", math.inf)
    as_it_comes = problem.search()
    assert first.values == as_it_comes.values == pytest.approx(problem.in_turn(prune=True), abs=1e-10)
    assert first.evaluations < as_it_comes.evaluations / 2
