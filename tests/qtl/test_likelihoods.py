"""EM, and the binary, rank, two-part and composite models, against their naive twins."""

import subprocess
import sys
from copy import copy
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np
import pytest
from crosses import DESIGNS, awkward, orders, twin_genome, twin_model, with_traits
from jobs import DATA, assert_identical
from naive import genetics, likelihoods
from scipy import stats
from scipy.special import expit

import scanfit
from scanfit import InputError, qtl

MAP = {"1": [0, 7.5, 7.5, 21], "2": [3.3, 24], "X": [0, 16]}
UNWEIGHTED = {name: design for name, design in DESIGNS.items() if not design.weights}
CASES = [("bc", "plain"), ("f2", "plain"), ("riself", "covariates"), ("f2", "covariates"), ("bc", "interactive")]


@cache
def cross_of(cross_type, kind="normal"):
    """Its trait `y` is normal, 0/1, in tied steps, or cut off at a spike."""
    cross = awkward(cross_type, n=300, genetic_map=MAP)
    y = cross.traits["y"]
    noisy = y + np.random.default_rng(1).normal(0, 2, len(y))  # so that no class is all of one outcome
    high = noisy > np.nanmedian(noisy)
    made = {"normal": y, "binary": high + 0 * y, "tied": np.round(y), "spike": np.where(high, 20 + 0 * y, y)}
    return with_traits(cross, y=made[kind])


def check_scan(cross, design, twin, **options):
    """The curve and the last permutation. `twin(model, chromosome, position)` is a LOD."""
    result = qtl.scan(cross, "y", design=design, perms=9, seed=5, x_threshold=False, **options)
    genome = twin_genome(cross)
    found, permuted = (
        likelihoods.scan(genome, partial(twin, twin_model(cross, design, order)))
        for order in (None, orders(cross, design, 9, 5)[-1])
    )
    np.testing.assert_allclose(result.lod, found, atol=1e-5)
    assert result.maxima[-1] == pytest.approx(permuted.max(), abs=1e-5)
    return result


def warnings(result):
    return " ".join(note for note in result.notes if note.startswith("Warning"))


@pytest.mark.parametrize(("cross_type", "design"), [*CASES, ("f2", "weights")])
def test_em(cross_type, design):
    check_scan(cross_of(cross_type), DESIGNS[design], partial(likelihoods.mixture_lod, parts=["normal"]), method="em")


def test_em_of_a_locus_that_explains_nearly_all():
    """Its densities differ by more than floating point can hold."""
    cross = qtl.simulate("f2", 100, genetic_map={"1": [0, 10]}, seed=1).cross
    y = 1000.0 * cross.calls[0] + np.random.default_rng(1).normal(size=100)
    cross, grid = with_traits(cross, y=y), qtl.Grid(step=0, error_prob=0)
    assert qtl.scan(cross, "y", method="em", grid=grid).lod[0] == pytest.approx(qtl.scan(cross, "y", grid=grid).lod[0])


@pytest.mark.parametrize(("cross_type", "design"), CASES)
def test_binary_scan(cross_type, design):
    def regression(model, part, p):
        return likelihoods.logistic_lod(model, [part.classes(p)], genetics.x_null(part))

    cross, design = cross_of(cross_type, "binary"), DESIGNS[design]
    result = check_scan(cross, design, regression, model="binary")
    check_scan(cross, design, partial(likelihoods.mixture_lod, parts=["binary"]), model="binary", method="em")
    assert not result.separated.any() and "only the values" not in warnings(result)


@pytest.mark.parametrize(("cross_type", "design"), CASES[:4])
def test_scan_of_ranks(cross_type, design):
    twin = likelihoods.rank_lod if design == "plain" else likelihoods.partial_rank_lod
    check_scan(cross_of(cross_type, "tied"), DESIGNS[design], twin, model="np")


def test_ranks_at_a_fully_typed_marker_give_the_kruskal_wallis_test():
    cross = qtl.simulate("f2", 90, genetic_map={"1": [0, 30]}, loci=[qtl.Locus("1", 0)], seed=2).cross
    y = np.round(cross.traits["y"])
    result = qtl.scan(with_traits(cross, y=y), "y", model="np", grid=qtl.Grid(step=0, error_prob=0))
    expected = stats.kruskal(*(y[cross.calls[0] == call] for call in (1, 2, 3))).statistic
    assert result.lod[0] * 2 * np.log(10) == pytest.approx(expected)


@pytest.mark.parametrize(("cross_type", "design"), CASES[1:3] + CASES[4:])
def test_two_part_scan(cross_type, design):
    def twin(model, part, p, reduced=None):
        model = copy(model)
        model.y = np.where(model.y == 20, np.nan, model.y)
        lod = likelihoods.mixture_lod(model, part, p, ["binary", "normal"], reduced)
        n = np.isfinite(model.y).sum()
        if design == "plain" and not part.on_x and (reduced or {"normal": "null"})["normal"] == "null":
            lod += (n / 2 * np.log(n / (n - 1)) - 0.5) / np.log(10)  # R/qtl's variance about a single mean has n - 1
        return lod

    cross = cross_of(cross_type, "spike")
    result = check_scan(cross, DESIGNS[design], twin, model="2part")
    model, first = twin_model(cross, DESIGNS[design]), twin_genome(cross)[0]
    assert result.lod_p[3] == pytest.approx(twin(model, first, 3, {"binary": "null", "normal": "locus"}), abs=1e-5)
    assert result.lod_mu[3] == pytest.approx(twin(model, first, 3, {"binary": "locus", "normal": "null"}), abs=1e-5)
    assert "far from" not in warnings(result)


def test_a_spike_at_zero_is_set_aside_before_the_logarithm():
    cross = cross_of("bc", "spike")
    y = cross.traits["y"]
    counts = with_traits(cross, y=np.where(y == 20, 0, np.exp(y)))
    found = qtl.scan(counts, "y", model="2part", design=qtl.Design(transform="log"))
    np.testing.assert_allclose(found.lod, qtl.scan(cross, "y", model="2part").lod, atol=1e-6)


@pytest.mark.parametrize("method", ["hk", "em"])
@pytest.mark.parametrize(("cross_type", "design"), [("bc", "plain"), ("f2", "weights")])
def test_composite_scan_with_given_cofactors(cross_type, design, method):
    cross = cross_of(cross_type)
    cofactors = [(0, "1", 0), (3, "1", 3), (7, "X", 1)]  # by number in the cross, and on the chromosome
    markers = {name: genetics.Chromosome(cross, name, 0, cross.grid.error_prob) for name in ("1", "X")}
    paths = {name: likelihoods.likeliest(own) for name, own in markers.items()}

    def twin(model, part, p):
        kept = [
            markers[name].by_group(np.eye(3)[paths[name][:, marker]])
            for _, name, marker in cofactors
            if part.name != name or abs(part.positions[p] - markers[name].positions[marker]) > 11
        ]
        if method == "em":
            return likelihoods.mixture_lod(model, part, p, ["normal"], extra=kept)
        return model.lod([part.classes(p)], [*genetics.x_null(part), *kept])

    names = [cross.markers[number] for number, _, _ in cofactors]
    assert check_scan(cross, DESIGNS[design], twin, method=method, cofactors=names, window=22).cofactors == tuple(names)


@pytest.mark.parametrize("design", ["plain", "covariates", "weights"])
def test_cofactors_are_the_best_markers_and_are_chosen_again_in_each_permutation(design):
    cross, design = awkward("bc", genetic_map={"1": [0, 20, 40], "2": [0, 20, 40], "3": [0, 30]}), DESIGNS[design]
    result = qtl.scan(cross, "y", design=design, cofactors=2, perms=3, seed=5)
    columns = [
        part.classes(p)
        for part in twin_genome(replace(cross, grid=replace(cross.grid, step=0)))
        for p in range(len(part.positions))
    ]
    model = twin_model(cross, design)
    best = max(combinations(range(len(columns)), 2), key=lambda pair: model.lod([columns[j] for j in pair]))
    assert result.cofactors == tuple(cross.markers[j] for j in best)
    chosen = set()
    for order, highest in zip(orders(cross, design, 3, 5), result.maxima, strict=True):
        moved = np.arange(cross.n_individuals)
        moved[model.rows] = model.rows[order]
        shuffled = with_traits(cross, **{name: cross.traits[name][moved] for name in ("y", "age", "batch", "w")})
        alone = qtl.scan(shuffled, "y", design=design, cofactors=2)
        assert alone.lod.max() == pytest.approx(highest)
        chosen.add(alone.cofactors)
    assert len(chosen) > 1


@pytest.mark.parametrize(("cross_type", "design"), [("bc", "plain"), ("f2", "covariates"), ("riself", "interactive")])
def test_binary_scan2(cross_type, design):
    cross, design = awkward(cross_type, n=900, genetic_map={"1": [0, 45], "2": [20], "X": [0, 50]}), DESIGNS[design]
    y = cross.traits["y"] + np.random.default_rng(1).normal(0, 3, 900)
    cross = replace(with_traits(cross, y=(y > np.nanmedian(y)) + 0 * y), grid=qtl.Grid(step=0, error_prob=0.01))
    genome, result = twin_genome(cross), qtl.scan2(cross, "y", model="binary", design=design, perms=2, seed=2)
    np.testing.assert_allclose(result.lods, likelihoods.binary_scan2(genome, twin_model(cross, design)), atol=1e-5)
    model = twin_model(cross, design, orders(cross, design, 2, 2)[-1])
    np.testing.assert_allclose(result.maxima[-1, :5], likelihoods.binary_scan2(genome, model).max(axis=0), atol=1e-5)
    assert result.separated_pairs == 0


@pytest.mark.parametrize("design", UNWEIGHTED.values(), ids=UNWEIGHTED)
def test_binary_fit(design):
    cross = cross_of("f2", "binary")
    result = qtl.fit(cross, "y", at="1@10,2@24,X@16", interactions="1:2", model="binary", design=design)
    first, second, x = twin_genome(cross)
    a, b, c = first.contrasts(3), second.contrasts(3), x.contrasts(2)
    model, null = twin_model(cross, design), genetics.x_null(x)
    assert result.lod == pytest.approx(likelihoods.logistic_lod(model, [a, b, c, genetics.outer(a, b)], null), abs=1e-6)
    lost = likelihoods.logistic_lod(model, [a, genetics.outer(a, b)], [*null, b, c])
    assert result.drop_one.lod[0] == pytest.approx(lost, abs=1e-6)
    assert result.drop_one.p[0] == pytest.approx(stats.chi2.sf(2 * np.log(10) * lost, result.drop_one.df[0]), rel=1e-4)
    at_locus = (result.support.locus == 1) & (result.support.positions_cm == 10)
    assert result.support.gain[at_locus] == pytest.approx([lost], abs=1e-6)
    assert result.null_rss - result.rss == pytest.approx(2 * np.log(10) * result.lod) and not result.separated


def two_by_two(ill):
    """A backcross of 40 and 60, with so many ill of each genotype at its first marker."""
    calls = np.column_stack([np.repeat([1, 2], [40, 60]), np.tile([1, 2], 50)])
    y = np.concatenate([np.arange(40) < ill[0], np.arange(60) < ill[1]]) * 1.0
    cross = qtl.cross_from_arrays(
        calls, chromosomes=["1", "2"], positions_cm=[0, 0], traits={"y": y}, cross_type="bc", genotypes=(1, 2)
    )
    table = [[ill[0], 40 - ill[0]], [ill[1], 60 - ill[1]]]
    g = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    return replace(cross, grid=qtl.Grid(error_prob=0)), g / (2 * np.log(10))


def test_the_effect_is_the_log_odds_ratio():
    cross, lod = two_by_two((10, 36))
    fit, peak = qtl.fit(cross, "y", at="1@0", model="binary"), qtl.scan(cross, "y", model="binary").peaks[0]
    expected = np.log(36 / 24 * 30 / 10), np.sqrt(1 / 10 + 1 / 30 + 1 / 36 + 1 / 24), lod
    assert (fit.estimates.values[1], fit.estimates.errors[1], fit.lod) == pytest.approx(expected)
    for row in (peak, fit.table[0]):
        assert (row["effect"], row["effect_se"], row["lod"]) == pytest.approx(expected)
    assert fit.means.values == pytest.approx([0.25, 0.6]) and expit(fit.estimates.values[0]) < 0.5
    assert "Separation" not in warnings(fit)


@pytest.mark.parametrize("ill", [(0, 30), (0, 60)])
def test_separation_gives_the_limit_of_the_likelihood_and_is_reported(ill):
    cross, lod = two_by_two(ill)
    for method in ("hk", "em"):
        result = qtl.scan(cross, "y", model="binary", method=method)
        assert result.lod[0] == pytest.approx(lod, abs=1e-5) and result.separated.tolist() == [True, False]
        assert "Separation at 1 position (chromosome 1)" in warnings(result)
    fit = qtl.fit(cross, "y", at="1@0,2@0", model="binary")
    assert fit.lod == pytest.approx(lod, abs=1e-5) and fit.separated and "1@0.0" in warnings(fit)
    pairs = qtl.scan2(cross, "y", model="binary")
    assert pairs.lods[0, 0] == pytest.approx(lod, abs=1e-5) and pairs.separated_pairs == 1


def test_a_covariate_that_separates_takes_its_individuals_out():
    cross = cross_of("bc", "binary").select(skip="X")
    y, batch = cross.traits["y"], cross.traits["batch"] == "a"
    spoilt = with_traits(cross, y=np.where(batch, 0 * y, y), spoilt=batch * 1.0, rest=np.where(batch, np.nan, y))
    for method in ("hk", "em"):
        found = qtl.scan(spoilt, "y", model="binary", method=method, design=qtl.Design(covar="spoilt"))
        np.testing.assert_allclose(found.lod, qtl.scan(spoilt, "rest", model="binary", method=method).lod, atol=1e-5)
        assert "the null model alone" in warnings(found)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("normal", {"model": "binary"}, "two values"),
        ("normal", {"model": "2part"}, "needs a spike"),
        ("normal", {"model": "poisson"}, "Unknown model"),
        ("normal", {"method": "imp"}, "Unknown method"),
        ("normal", {"model": "np", "method": "em"}, "--method em is not offered with --model np"),
        ("normal", {"model": "np", "design": DESIGNS["interactive"]}, "--intcovar is not offered"),
        ("normal", {"window": 5}, "--window"),
        ("normal", {"spike": "low"}, "--spike"),
        ("normal", {"cofactors": 0}, "from 1 to"),
        ("normal", {"cofactors": 9}, "no room"),
        ("normal", {"cofactors": "nowhere"}, "nowhere"),
        ("normal", {"cofactors": 2, "window": -1}, "window"),
        ("spike", {"model": "2part", "method": "hk"}, "--method hk is not offered with --model 2part"),
        ("binary", {"model": "2part", "spike": "low"}, "too little"),
        ("binary", {"method": "em"}, "--model binary"),
        ("binary", {"model": "binary", "cofactors": 2}, "--cofactors is not offered"),
        ("binary", {"model": "binary", "design": DESIGNS["weights"]}, "--weights is not offered"),
        ("binary", {"model": "binary", "design": qtl.Design(transform="log")}, "--transform log is not offered"),
    ],
)
def test_what_is_not_offered_is_refused_by_name(kind, options, message):
    with pytest.raises(InputError, match=message):
        qtl.scan(cross_of("bc", kind), "y", **options)


def test_the_command_line(cli):
    y = DATA / "backcross.csv", "--pheno", "y", "--chr", "2,9"
    found = cli.json("qtl", "scan", *y, "--method", "em", "--cofactors", "2", "--window", "20")
    assert (found["method"], len(found["cofactors"]), found["window"]) == ("em", 2, 20)
    assert cli.json("qtl", "scan", *y, "--cofactors", ",".join(found["cofactors"]))["cofactors"] == found["cofactors"]
    assert "model" not in cli.json("qtl", "scan", *y, "--model", "normal", "--method", "hk")
    assert "many traits" in cli.refuses("qtl", "scan", y[0], "--pheno", "all", "--model", "np")
    assert "`scan` only" in cli.refuses("qtl", "scan2", *y, "--model", "np")
    assert "`scan` only" in cli.refuses("qtl", "fit", *y, "--at", "2@10", "--model", "2part")
    assert "fit --model binary" in cli.refuses("qtl", "search", *y, "--loci", "2", "--model", "binary")
    assert "fit --model binary" in cli.refuses("qtl", "stepwise", *y, "--model", "binary")


def test_the_normal_model_says_what_it_does_with_a_binary_trait():
    cross = cross_of("bc", "binary")
    for result in (qtl.scan(cross, "y"), qtl.stepwise(cross, "y", penalties=(3, 3, 3), max_loci=1)):
        assert "--model binary" in warnings(result) and "search and stepwise" in warnings(result)


def test_results_are_stored_and_drawn(tmp_path):
    binary = cross_of("bc", "binary")
    for result in (
        qtl.scan(cross_of("bc", "spike"), "y", model="2part"),
        qtl.scan(cross_of("bc"), "y", cofactors=1),
        qtl.scan2(binary, "y", model="binary"),
        qtl.fit(binary, "y", at="1@10", model="binary"),
    ):
        result.save(tmp_path / "result.h5")
        loaded = scanfit.load(tmp_path / "result.h5")
        assert_identical(loaded, result)
        assert loaded.to_dict() == result.to_dict() and repr(loaded) == repr(result) and loaded.plot().axes


def test_a_plain_scan_imports_none_of_this():
    program = (
        "import sys; from scanfit import qtl; qtl.scan(sys.argv[1], 'y', method='hk'); qtl.scan2, qtl.fit;"
        "assert not [name for name in sys.modules if 'likelihoods' in name]"
    )
    subprocess.run([sys.executable, "-c", program, DATA / "backcross.csv"], check=True)
