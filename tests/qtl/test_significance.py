import runpy
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from crosses import DESIGNS, awkward, orders, twin_genome, twin_model, with_traits
from naive import genetics

import scanfit
from scanfit import Run, qtl
from scanfit.qtl.models.best import BestModel, ModelSearch
from scanfit.qtl.searching import forms
from scanfit.qtl.searching import permutations as routes
from scanfit.qtl.searching.wiring import parse_interactions, relabelled

ROOT = Path(__file__).parents[2]
SMALL = {"1": [0, 7.5, 7.5, 21], "2": [3.3, 24], "X": [0, 11]}
NO_EFFORT = 1e-9


def backcross(effects, seed=1, n=200):
    loci = [qtl.Locus(name, position, effect) for name, position, effect in effects]
    genetic_map = {str(number): np.arange(0, 61, 10.0) for number in range(1, 6)}
    return qtl.simulate("bc", n, genetic_map=genetic_map, loci=loci, seed=seed).cross


@pytest.mark.parametrize("design", ["plain", "covariates", "weights"])
@pytest.mark.parametrize(("loci", "interactions"), [(2, "pairs"), (3, "1:2")])
def test_gains_equal_those_of_plain_regression(loci, interactions, design):
    cross, design = awkward("bc", n=100, genetic_map=SMALL), DESIGNS[design]
    result = qtl.search(cross, "y", loci=loci, interactions=interactions, design=design, perms=2, seed=4)

    def gains(order):
        def best(n_loci, pairs):
            return genetics.best_model(twin_genome(cross), twin_model(cross, design, order), n_loci, pairs, 5)

        ladder = [0.0, best(1, ()), *(best(size, ((0, 1),)) for size in range(2, loci + 1))]
        return np.diff(ladder), [ladder[size] - best(size, ()) for size in range(2, loci + 1)]

    assert result.p_basis == "certified" and result.p_lod == pytest.approx(result.lod, abs=1e-7)
    assert result.gains.terms == ("locus", "interaction") and result.gains.certified.all()
    assert result.gains.lod == pytest.approx([steps[-1] for steps in gains(None)], abs=1e-6)
    by_chance = [max(steps) for steps in gains(orders(cross, design, 2, 4)[-1])]
    assert result.gains.maxima[:, -1] == pytest.approx(by_chance, abs=1e-6)


@pytest.mark.parametrize("interactions", ["none", "pairs"])
def test_the_pair_scan_and_the_certifier_agree(interactions, monkeypatch):
    cross, results = awkward("f2"), []
    for seconds in (0.0, 1e9):
        monkeypatch.setattr(routes, "permuting_seconds", lambda study, seconds=seconds: seconds)
        results.append(
            qtl.search(cross, "y", loci=2, interactions=interactions, design=DESIGNS["covariates"], perms=33, seed=1)
        )
    scanned, certified = results
    np.testing.assert_allclose(scanned.maxima, certified.maxima, atol=1e-6)
    np.testing.assert_allclose(scanned.gains.maxima, certified.gains.maxima, atol=1e-6)
    np.testing.assert_allclose(scanned.gains.lod, certified.gains.lod, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "certified", "direct-qn", "forward"])
def test_an_uncertified_trait_gets_just_what_it_would_as_a_permutation(method):
    cross = backcross([])
    options = {"loci": 3, "interactions": "pairs", "method": method, "effort": NO_EFFORT, "perms": 4, "seed": 2}
    result = qtl.search(cross, "y", **options)
    assert result.p_basis == "same search" == result.to_dict()["p_basis"] and "same search" in str(result)
    for order, lod in zip(orders(cross, qtl.Design(), 4, 2), result.maxima, strict=True):
        shuffled = with_traits(cross, y=cross.traits["y"][order])
        assert qtl.search(shuffled, "y", **options).p_lod == pytest.approx(lod, abs=1e-4)


def test_the_best_model_is_shown_though_p_rests_on_a_lesser_one(monkeypatch, tmp_path):
    options = {"loci": 3, "interactions": "pairs", "grid": qtl.Grid(step=5)}
    monkeypatch.setattr(routes, "_QUICK_SHARE", NO_EFFORT)
    monkeypatch.setattr(routes.Permutations, "exact", lambda self, plan: routes.Route(np.inf, True, None))
    results = (qtl.search(backcross([], seed), "y", perms=39, seed=1, **options) for seed in range(40))
    result = next(result for result in results if result.p_lod < result.lod - 0.1)
    assert result.certified and result.p_basis == "same search"
    assert result.p_value == (1 + (result.maxima >= result.p_lod).sum()) / 40
    result.save(tmp_path / "search.h5")
    assert scanfit.load(tmp_path / "search.h5").to_dict() == result.to_dict()


@pytest.mark.parametrize("design", ["covariates", "weights"])
@pytest.mark.parametrize(("method", "interactions"), [("auto", "1:3"), ("auto", "pairs"), ("direct-qn", "none")])
def test_descents_find_the_smaller_models_where_loci_stand_out(method, interactions, design, monkeypatch):
    loci = [qtl.Locus("1", 20, 3), qtl.Locus("2", 0, 2), qtl.Locus("3", 10, 1.2)]
    genetic_map = dict.fromkeys("1234", (0, 10, 20, 30))
    cross = qtl.simulate("bc", 200, genetic_map=genetic_map, loci=loci, interactions=[(2, 3, 2)], seed=1).cross
    cross = with_traits(cross, age=np.sin(np.arange(200)), batch=np.arange(200) % 2, w=np.linspace(1, 2, 200))
    options = {"loci": 3, "interactions": interactions, "design": DESIGNS[design], "perms": 3, "seed": 1}
    exact = qtl.search(cross, "y", **options).gains
    monkeypatch.setattr(routes.Permutations, "exact", lambda self, plan: routes.Route(np.inf, True, None))
    found = qtl.search(cross, "y", method=method, **options).gains
    assert exact.certified.all() and not found.certified.any()
    assert found.lod == pytest.approx(exact.lod, abs=1e-6) and found.smaller_lod == pytest.approx(exact.smaller_lod)


def test_one_real_locus_makes_p_small_but_a_second_is_not_needed():
    one, two = (
        qtl.search(backcross(effects), "y", loci=2, perms=99, seed=1)
        for effects in ([("1", 20, 1.2)], [("1", 20, 1.2), ("3", 40, 0.9)])
    )
    assert one.p_value == two.p_value == 0.01
    assert not one.needed[0]["needed"] and "no evidence of more than one locus" in str(one)
    assert two.needed[0]["needed"] and "is evidence of more than one locus" in str(two)
    assert one.needed[0]["smaller_model"].startswith("1@")
    assert qtl.search(backcross([]), "y", loci=2, perms=9, gains=False).needed == []


@pytest.mark.parametrize("interactions", ["none", "pairs", "1:2", "1:2,3:4", "1:2,2:3,3:4", "1:2,2:3,1:3,3:4"])
def test_every_smaller_model_starts_a_form_that_holds_it(interactions):
    pairs = parse_interactions(interactions, 4)
    smaller = forms.less_a_locus(4, [pairs])
    assert sorted(sorted(loci) for form in smaller for _, loci in form.starts) == [
        [0, 1, 2],
        [0, 1, 3],
        [0, 2, 3],
        [1, 2, 3],
    ]
    for form in smaller:
        for _, loci in form.starts:
            assert {pair for pair in pairs if set(pair) <= set(loci)} <= set(relabelled(form.pairs, loci))
    fewer = forms.less_an_interaction(4, pairs)
    left = {relabelled(form.pairs, loci) for form in fewer for _, loci in form.starts}
    assert left == {tuple(pair for pair in pairs if pair != gone) for gone in pairs}
    shapes = [min(relabelled(form.pairs, order) for order in permutations(range(4))) for form in fewer]
    assert len(set(shapes)) == len(shapes)


def test_the_time_is_told_first_and_the_choice_does_not_depend_on_threads(cli):
    line = ["qtl", "search", ROOT / "data" / "backcross.csv", "--pheno", "y", "--loci", 2, "--step", 5, "--perms", 19]
    assert cli(*line).err.startswith("Certifying the trait and 19 permutations: ")
    assert cli(*line, "--effort", NO_EFFORT).err.startswith("Searching the trait and 19 permutations: ")
    assert "permutations" not in cli(*line, "--quiet").err
    one, two = (qtl.search(backcross([]), "y", loci=3, perms=5, seed=1, run=Run(threads=count)) for count in (1, 2))
    assert one.to_dict() == two.to_dict()


def test_a_close_pair_in_repulsion_is_shown_beside_the_best_model_without_one():
    cross = backcross([("1", 20, 3), ("1", 30, -3), ("2", 10, 2), ("2", 40, 2)], n=400)
    result = qtl.search(cross, "y", loci=4, grid=qtl.Grid(step=5))
    other = result.without_close_pair
    assert result.chromosomes == tuple("1122") and f"(within 50 cM) has LOD {other.lod:.3f}" in str(result)
    refit = qtl.fit(cross, "y", at=list(zip(other.chromosomes, other.positions_cm, strict=True)))
    assert refit.lod == pytest.approx(other.lod) and not any("opposite" in note for note in refit.notes)
    apart = qtl.search(cross, "y", loci=4, min_distance=50, grid=qtl.Grid(step=5))
    assert apart.lod + 1 < other.lod < result.lod  # the pair in coupling stays
    assert apart.without_close_pair is None and result.to_dict()["without_close_pair"]["loci"] == other.loci


def test_the_alternative_becomes_the_best_model_if_it_is_the_better(monkeypatch):
    cross, grid = backcross([("1", 20, 1), ("1", 30, -1), ("2", 10, 2), ("3", 40, 2)]), qtl.Grid(step=10)
    missed = BestModel(loci=np.array([2, 3]), value=0.9, certified=False, evaluations=1)
    search = ModelSearch.best
    monkeypatch.setattr(
        ModelSearch, "best", lambda self, *given: missed if self.space.min_distance == 5 else search(self, *given)
    )
    result, batch = qtl.search(cross, "y", loci=2, grid=grid), qtl.search_traits(cross, loci=2, grid=grid)
    assert result.chromosomes == ("2", "3") and result.without_close_pair is None and not result.certified
    assert batch.models[0]["lod"] == pytest.approx(result.lod) and not batch.models[0]["close_pair"]


def test_hypers_pair_on_chromosome_3(shared):
    result = qtl.search(qtl.read_cross(shared / "qtl" / "hyper.csv").select(skip="X"), "bp", loci=4)
    assert result.chromosomes == ("1", "3", "3", "4") and result.lod == pytest.approx(19.486097, abs=1e-5)
    assert result.without_close_pair.certified and "3" not in result.without_close_pair.chromosomes


@pytest.mark.parametrize("name", ["no QTL; 4 loci, uncertified", "2 real; 3 loci"])
def test_the_tests_hold_their_level(name):
    trial = runpy.run_path(ROOT / "scripts" / "trials" / "significance.py")
    case = trial["CASES"][name]
    counts, certified = trial["rejections"](case, range(40), 19)
    assert certified == (0 if "uncertified" in name else 40) and not trial["faults"](case, counts, 40)


def test_a_model_that_won_by_a_false_value_is_not_called_certified(monkeypatch):
    cross, honest = backcross([("1", 20, 1.0)]), ModelSearch.best
    sound = qtl.search(cross, "y", loci=2)
    monkeypatch.setattr(ModelSearch, "best", lambda *arguments: replace(honest(*arguments), value=0.01))
    misled = qtl.search(cross, "y", loci=2)
    assert sound.certified and "dependent" not in str(sound.notes)
    assert not misled.certified and "too nearly dependent" in str(misled.notes) and misled.lod == sound.lod
