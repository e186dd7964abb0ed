from dataclasses import replace

import numpy as np
import pytest
from crosses import DESIGNS, awkward, orders, twin_genome, twin_model
from naive import genetics

from scanfit import InputError, Run, qtl
from scanfit.qtl.searching import space
from scanfit.qtl.searching.continuous import heights
from scanfit.qtl.searching.methods import Searcher
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.wiring import parse_interactions, wirings_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.workers import Workers

DIRECT = ["direct", "direct-direct", "direct-sd", "direct-qn"]
SMALL = {"1": [0, 7.5, 7.5, 21], "2": [3.3, 24], "X": [0, 11]}


def twin_lod(cross, design, result, null_on_x):
    loci = []
    for locus in result.loci:
        part = genetics.Chromosome(cross, locus["chr"], cross.grid.step, cross.grid.error_prob, extra=[locus["pos"]])
        loci.append((part, np.abs(part.positions - locus["pos"]).argmin()))
    null = genetics.x_null(*twin_genome(cross)) if null_on_x else []
    return genetics.model_lod(twin_model(cross, design), loci, result.interactions - 1, null)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("cross_type", ["bc", "f2", "dh"])
def test_fit_off_the_grid_equals_plain_regression(cross_type, design):
    cross = awkward(cross_type, n=200)
    result = qtl.fit(cross, "y", at="1@12.34,2@20,X@3.21", interactions="1:2,2:3", design=design)
    assert result.lod == pytest.approx(twin_lod(cross, design, result, True), abs=1e-7)
    without = qtl.fit(cross, "y", at="2@20,X@3.21", interactions="1:2", design=design)
    assert result.drop_one.lod[0] == pytest.approx(result.lod - without.lod, abs=1e-7)
    assert result.drop_one.df[0] == result.df - without.df


def test_estimates_and_errors_equal_the_normal_equations():
    cross = awkward("f2")
    result = qtl.fit(cross, "y", at=[("1", 21.0)], design=qtl.Design(intcovar=["age"], weights="w"))
    part, age = genetics.Chromosome(cross, "1", 0, 0.01), cross.traits["age"]
    a, d = part.probabilities[3] @ [-1, 0, 1], part.probabilities[3][:, 1] - 0.5
    rows = np.isfinite(cross.traits["y"] + age)
    x, y, w = (
        np.column_stack([1 + 0 * a, age, a, d, a * age, d * age])[rows],
        cross.traits["y"][rows],
        cross.traits["w"][rows],
    )
    inverse = np.linalg.inv(x.T * w @ x)
    beta = inverse @ (x.T * w @ y)
    assert result.estimates.terms == ("Intercept", "age", "1@21.0a", "1@21.0d", "1@21.0a:age", "1@21.0d:age")
    np.testing.assert_allclose(result.estimates.values, beta, rtol=1e-7)
    np.testing.assert_allclose(
        result.estimates.errors,
        np.sqrt(np.diag(inverse) * (w @ (y - x @ beta) ** 2) / (len(y) - 6)),
        rtol=1e-7,
    )
    np.testing.assert_allclose(
        result.means.values[0], beta @ [1, x[:, 1].mean(), -1, -0.5, -x[:, 1].mean(), -0.5 * x[:, 1].mean()]
    )


@pytest.mark.parametrize("cross_type", ["bc", "f2", "riself"])
def test_fit_recovers_simulated_effects(cross_type):
    loci = [qtl.Locus("1", 10, 0.8, 0.4 * (cross_type == "f2")), qtl.Locus("2", 0, -0.5)]
    cross = qtl.simulate(
        cross_type,
        20_000,
        genetic_map={"1": [0, 10], "2": [0, 5]},
        loci=loci,
        interactions=[(1, 2, 0.6)],
        seed=1,
    ).cross
    estimates = qtl.fit(cross, "y", at="1@10,2@0", interactions="pairs").estimates
    truth = [0, 0.8, 0.4, -0.5, 0, 0.6, 0, 0, 0] if cross_type == "f2" else [0, 0.8, -0.5, 0.6]
    assert (np.abs(estimates.values - truth) < 4 * estimates.errors).all()


def test_a_tied_marker_loses_its_degree_of_freedom():
    cross = awkward("bc")
    alone, both = qtl.fit(cross, "y", at="m2"), qtl.fit(cross, "y", at="m2,m3")
    assert (both.df, both.lod) == (1, pytest.approx(alone.lod, abs=1e-8))
    assert np.isnan(both.estimates.values[2]) and any("no estimate" in note for note in both.notes)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize(
    ("cross_type", "loci", "interactions"),
    [("bc", 3, "none"), ("f2", 3, "none"), ("f2", 2, "pairs"), ("riself", 3, "1:2")],
)
def test_exact_methods_find_the_best_of_all_models(cross_type, loci, interactions, design):
    cross = awkward(cross_type, n=150, genetic_map=SMALL)
    expected = genetics.best_model(
        twin_genome(cross), twin_model(cross, design), loci, parse_interactions(interactions, loci), 5
    )
    for method in ("exhaustive", "certified", "auto"):
        result = qtl.search(cross, "y", loci=loci, interactions=interactions, method=method, design=design)
        assert result.certified and result.lod == pytest.approx(expected, abs=1e-6)
        assert result.lod == pytest.approx(twin_lod(cross, design, result, True), abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_certified_equals_exhaustive_on_random_crosses(seed):
    rng = np.random.default_rng(seed)
    genetic_map = {
        name: np.append(rng.choice(45, rng.integers(1, 7)), [0, 25]) * 1.0
        for name in ["1", "2", "3", "X"][: rng.integers(2, 5)]
    }
    cross = awkward(rng.choice(["bc", "f2", "risib"]), seed, int(rng.integers(110, 200)), genetic_map)
    loci, interactions = [(1, "none"), (2, "none"), (3, "none"), (4, "none"), (2, "pairs"), (3, "1:3")][seed % 6]
    grid = qtl.Grid(
        step=rng.choice([0, 3.0, 4.5]),
        error_prob=rng.choice([0, 1e-4, 0.02]),
        map_function=rng.choice(["haldane", "kosambi"]),
    )
    options = {
        "loci": loci,
        "interactions": interactions,
        "grid": grid,
        "min_distance": rng.choice([0, 5, 12]),
        "design": list(DESIGNS.values())[rng.integers(4)],
    }
    # A trait without a QTL has the most near-ties, and gives the bound the least help.
    trait = "w" if options["design"].weights is None and seed % 2 else "y"
    best, certified = (qtl.search(cross, trait, method=method, **options) for method in ("exhaustive", "certified"))
    assert certified.certified and certified.lod == pytest.approx(best.lod, abs=1e-6)
    assert qtl.search(cross, trait, method="certified", effort=1e-4, **options).upper_bound >= best.lod - 1e-6


def test_branch_and_bound_needs_no_good_start(monkeypatch):
    cross = awkward("f2", genetic_map={"1": [0, 9, 21, 40], "2": [3.3, 14, 31.2], "3": [0, 20]})
    options = {"loci": 3, "grid": qtl.Grid(step=2)}
    expected = qtl.search(cross, "w", method="exhaustive", **options).lod
    monkeypatch.setattr(
        Searcher, "_settle", lambda self, targets, start: replace(start, values=np.full(len(targets), np.inf))
    )
    assert qtl.search(cross, "w", method="certified", **options).lod == pytest.approx(expected, abs=1e-8)


def test_the_upper_bound_falls_with_effort_and_does_not_depend_on_threads():
    cross = qtl.simulate("bc", 200, seed=2).cross
    low, high, full = (qtl.search(cross, "y", loci=5, method="certified", effort=effort) for effort in (0.2, 0.5, 100))
    assert not low.certified and "Not certified" in str(low) and "Certified" in str(full)
    assert np.inf > low.upper_bound > high.upper_bound >= full.lod >= low.lod - 1e-9
    single = qtl.search(cross, "y", loci=5, method="certified", effort=0.5, run=Run(threads=1))
    assert single.to_dict() == high.to_dict()


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize(
    ("loci", "interactions", "perms"),
    [(1, "none", 3), (2, "none", 33), (2, "pairs", 33), (2, "pairs", 3), (3, "none", 3)],
)
def test_search_permutations_are_exact(loci, interactions, perms, design):
    cross = awkward("bc", n=100, genetic_map=SMALL)
    model = twin_model(cross, design, orders(cross, design, perms, 4)[-1])
    expected = genetics.best_model(twin_genome(cross), model, loci, parse_interactions(interactions, loci), 5)
    for method in ("auto", "exhaustive"):
        result = qtl.search(
            cross,
            "y",
            loci=loci,
            interactions=interactions,
            method=method,
            design=design,
            perms=perms,
            seed=4,
        )
        assert result.certified_perms == perms and result.maxima[-1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("with_gram", [True, False])
@pytest.mark.parametrize(("cross_type", "design"), [("bc", "covariates"), ("f2", "interactive")])
def test_the_continuous_objective_follows_the_exact_fit(cross_type, design, with_gram, monkeypatch):
    cross, design = awkward(cross_type, n=600), DESIGNS[design]
    monkeypatch.setattr(space, "LARGEST_GRAM", 10_000 * with_gram)
    study = Study(cross, "y", design, None, merge_ties=True)
    where, null = space.Space(study.genome, study.sample, 5.0), study.sample.null(True)
    searcher = Searcher(
        where, Plan(where, 3, ((0, 1), (0, 2), (1, 2)), "direct", None, 1.0), null.fixed, 10**6, Workers()
    )
    assert bool(len(searcher.fitter.tables.gram)) == with_gram
    terrain = searcher.terrain(searcher.fitter.targets(np.vstack([null.moving, study.residual(True)])[None])[0])
    value = heights(terrain, np.array([[4.4, 33.3, where.edges[3, 0] + 20.5]]))[0]
    exact = qtl.fit(cross, "y", at="1@4.4,1@33.3,X@20.5", interactions="pairs", design=design)
    assert value == pytest.approx(exact.rss / exact.null_rss, rel=2e-5)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize(("cross_type", "loci"), [("bc", 2), ("f2", 3), ("bc", 3)])
def test_direct_methods_reach_the_papers_accuracy(cross_type, loci, method):
    cross = qtl.simulate_benchmark(cross_type, loci, seed=1).cross
    options = {"loci": loci, "interactions": "pairs" if cross_type == "bc" else "none"}
    best, found = (
        qtl.search(cross, "y", method="certified", **options),
        qtl.search(cross, "y", method=method, **options),
    )
    assert found.rss < best.rss * (1 + 2e-4) and not found.certified
    assert found.lod == pytest.approx(twin_lod(cross, DESIGNS["plain"], found, False), abs=1e-7)
    size = dict(zip(DIRECT, (41, 32, 25, 22), strict=True))[method]
    assert found.evaluations >= found.found_after + size**loci / np.prod(range(1, loci + 1))
    assert (found.local_evaluations > 0) == (method != "direct")


@pytest.mark.parametrize("method", [*DIRECT, "forward", "auto"])
def test_loci_keep_their_distance(method):
    loci = [qtl.Locus("1", 20, 2), qtl.Locus("1", 26, -2)]
    cross = qtl.simulate("f2", 400, genetic_map={"1": np.arange(0, 51, 5.0), "2": [7.0]}, loci=loci, seed=1).cross
    result = qtl.search(cross, "y", loci=3, method=method, min_distance=17)
    assert np.diff([locus["pos"] for locus in result.loci if locus["chr"] == "1"]).min() > 17 - 1e-5


def test_six_planted_loci_are_found():
    truth = qtl.simulate("f2", 600, loci=[qtl.Locus(name, 10, 0.6) for name in "123456"], seed=1)
    result = qtl.search(truth.cross, "y", loci=6, method="direct-qn")
    assert result.chromosomes == tuple("123456") and np.abs(result.positions_cm - 10).max() < 12


def hidden_pair():
    loci = [qtl.Locus("2", 12, 0), qtl.Locus("9", 15, 0), qtl.Locus("5", 10, 0.8)]
    return qtl.simulate("bc", 400, loci=loci, interactions=[(1, 2, 2.2)], seed=3).cross


def test_chosen_interactions_number_the_loci_and_forward_selection_misses_a_pure_pair():
    cross = hidden_pair()
    best, forward = (
        qtl.search(cross, "y", loci=3, interactions="1:2", method=method) for method in ("auto", "forward")
    )
    assert best.chromosomes == ("2", "9", "5") and best.interactions.tolist() == [[1, 2]]
    assert qtl.search(cross, "y", loci=3, interactions="1:2", method="direct-qn").chromosomes == best.chromosomes
    assert forward.chromosomes[0] == "5" and forward.lod < best.lod - 5


def test_forward_selection_adds_the_best_locus_each_time():
    cross = awkward("f2").select(skip="X")
    first, second = (qtl.search(cross, "y", loci=loci, method="forward") for loci in (1, 2))
    assert first.lod == pytest.approx(qtl.scan(cross, "y").lod.max(), abs=1e-7)
    assert first.loci[0] in second.loci


def test_wirings_are_counted_once_each():
    counts = [
        len(wirings_of(parse_interactions(text, 4), 4)) for text in ("none", "pairs", "1:2", "1:2,3:4", "1:2,2:3,3:4")
    ]
    assert counts == [1, 1, 6, 3, 12]


def test_a_close_pair_in_repulsion_is_pointed_out():
    loci = [qtl.Locus("1", 20, 3), qtl.Locus("1", 30, -3)]
    cross = qtl.simulate("bc", 300, genetic_map={"1": np.arange(0, 51, 10.0)}, loci=loci, seed=1).cross
    assert any("opposite effects" in note for note in qtl.search(cross, "y", loci=2).notes)


def test_stepwise_finds_loci_that_act_only_together():
    result = qtl.stepwise(hidden_pair(), "y", penalties=(3.5, 3.4, 1.5), max_loci=5)
    assert result.chromosomes == ("2", "5", "9") and result.interactions.tolist() == [[1, 3]]
    assert result.plod == pytest.approx(result.lod - 3 * 3.5 - 1.5) == pytest.approx(result.path_plod.max())
    assert qtl.stepwise(hidden_pair(), "y", penalties=(3.5, 3.4, 1.5), additive_only=True).chromosomes == ("5",)


def test_one_interaction_of_a_connected_group_is_light():
    loci = [qtl.Locus(name, 0, 1) for name in "12345"]
    pairs = [(1, 2, 3), (2, 3, 3), (4, 5, 3)]
    cross = qtl.simulate(
        "bc", 500, genetic_map=dict.fromkeys("12345", (0, 10)), loci=loci, interactions=pairs, seed=1
    ).cross
    result = qtl.stepwise(cross, "y", penalties=(3, 4, 1.5), max_loci=6)
    assert result.interactions.tolist() == [[1, 2], [2, 3], [4, 5]]
    assert result.plod == pytest.approx(result.lod - 5 * 3 - 4 - 2 * 1.5)


@pytest.mark.parametrize("design", ["plain", "interactive"])
def test_stepwise_takes_its_penalties_from_pair_permutations(design):
    cross = awkward("f2").select(skip="X")
    options = {"perms": 20, "seed": 1, "design": DESIGNS[design]}
    result, levels = qtl.stepwise(cross, "w", **options), qtl.scan2(cross, "w", **options).threshold()
    assert result.penalties == pytest.approx((levels["one"], levels["int"], levels["fv1"] - levels["one"]))


def test_stepwise_can_choose_nothing():
    result = qtl.stepwise(awkward("f2"), "w", penalties=(6, 6, 3))
    assert (result.plod, result.loci) == (0, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loci": 0}, "from 1 to"),
        ({"loci": 9, "interactions": "pairs"}, "cannot carry 9 loci"),
        ({"loci": 8, "min_distance": 30}, "no room for 8 loci"),
        ({"loci": 2, "interactions": "1:3"}, "numbered from 1 to 2"),
        ({"loci": 2, "interactions": "1*2"}, "Cannot read"),
        ({"loci": 2, "method": "direkt"}, "Did you mean 'direct'"),
        ({"loci": 2, "min_distance": -1}, "least distance"),
    ],
)
def test_impossible_searches_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        qtl.search(awkward("f2"), "y", **options)
