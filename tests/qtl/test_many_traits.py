import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from crosses import DESIGNS, awkward, with_traits

import scanfit
from scanfit import InputError, qtl
from scanfit.qtl.models.best import ModelSearch

GOOD = [f"t{i}" for i in range(6)]
BAD = ["flat", "empty", "scarce"]


def many(cross_type):
    values = np.random.default_rng(1).normal(size=(6, 120))
    values[3:5, :30] = values[5, 90:] = np.nan
    traits = dict(zip(GOOD, values, strict=True))
    traits |= {
        "flat": np.ones(120),
        "empty": np.full(120, np.nan),
        "scarce": np.where(np.arange(120) < 4, values[0], np.nan),
    }
    return with_traits(awkward(cross_type), **traits)


def approximately(value):
    if isinstance(value, dict):
        return {key: approximately(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(approximately, value))
    return pytest.approx(value, abs=1e-6) if isinstance(value, float) else value


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("cross_type", ["bc", "f2"])
def test_pair_scans_equal_one_at_a_time(cross_type, design):
    cross, options = many(cross_type), {"design": design, "perms": 2, "seed": 3}
    result = qtl.scan2_traits(cross, GOOD + BAD, **options)
    assert list(result.to_dict()["skipped"]) == BAD and np.isnan(result.lods[len(GOOD) :]).all()
    for i in (0, 2, 4, 5):
        alone, row = qtl.scan2(cross, GOOD[i], **options), result.pairs[i]
        for name in ("lods", "maxima", "best_full", "best_additive"):
            np.testing.assert_allclose(getattr(result, name)[i], getattr(alone, name), atol=1e-6, err_msg=name)
        best, additive = (max(alone.pairs, key=lambda pair, name=name: pair[name]) for name in ("full", "add"))
        assert {key: row[key] for key in best} == approximately(best)
        assert (row["add_chr2"], row["add_pos2"], row["p_add_av1"]) == (
            additive["chr2"],
            additive["pos2a"],
            additive["p_av1"],
        )
        assert (row["n"], row["threshold_int"]) == (alone.n, pytest.approx(alone.threshold()["int"]))


@pytest.mark.parametrize(
    ("cross_type", "design", "options"),
    [
        ("bc", "plain", {"loci": 4}),
        ("f2", "covariates", {"loci": 3}),
        ("bc", "interactive", {"loci": 3, "interactions": "1:3"}),
        ("f2", "weights", {"loci": 2, "interactions": "pairs"}),
        ("bc", "plain", {"loci": 2, "method": "direct-qn"}),
        ("bc", "covariates", {"loci": 2, "interactions": "pairs", "perms": 19}),
        ("bc", "plain", {"loci": 3, "perms": 5, "effort": 1e-9}),
    ],
)
def test_searches_equal_one_at_a_time(cross_type, design, options):
    cross, options = many(cross_type), options | {"design": DESIGNS[design], "seed": 3}
    result = qtl.search_traits(cross, GOOD + BAD, **options).to_dict()
    assert list(result["skipped"]) == BAD and [model["trait"] for model in result["models"]] == GOOD
    for model in result["models"]:
        alone = qtl.search(cross, model["trait"], **options).to_dict()
        assert model.pop("close_pair") == any("opposite" in note for note in alone["notes"])
        alone["threshold"] = alone["thresholds"].get("0.05")
        alone["loci"] = [{key: locus[key] for key in ("chr", "pos")} for locus in alone["loci"]]
        alone["gains"] = [
            {key: gain[key] for key in ("term", "gain", "threshold", "p", "needed")} for gain in alone["gains"]
        ]
        assert model == approximately({key: alone[key] for key in model})


def test_traits_that_lack_the_same_individuals_are_certified_together(monkeypatch):
    monkeypatch.setattr(ModelSearch, "best", None)
    assert qtl.search_traits(many("bc"), GOOD[:3], loci=3, min_distance=21).best.certified.all()


def test_a_trait_that_cannot_be_permuted_does_not_cost_the_batch():
    first_of_twins = np.where(np.arange(120) % 2, np.nan, np.sin(np.arange(120)))
    cross = with_traits(many("bc"), twins=np.arange(120) // 2, lonely=first_of_twins).select(skip="X")
    options = {"design": qtl.Design(strata="twins"), "perms": 3}
    for result in (
        qtl.scan2_traits(cross, ["lonely", "t0"], **options),
        qtl.search_traits(cross, ["lonely", "t0"], loci=2, **options),
    ):
        assert "alone in its stratum" in result.problems[0] and not result.problems[1] and "t0" in str(result)


def test_what_suits_no_trait_is_refused():
    with pytest.raises(InputError, match="No trait could be scanned"):
        qtl.search_traits(many("bc"), BAD, loci=2)
    with pytest.raises(InputError, match="No trait could be scanned"):
        qtl.scan2_traits(many("bc"), BAD)
    with pytest.raises(InputError, match="Did you mean 'direct'"):
        qtl.search_traits(many("bc"), GOOD, loci=2, method="direkt")


@pytest.mark.parametrize("perms", [0, 19])
@pytest.mark.parametrize(
    "command", [["scan2"], ["search", "--loci", 2, "--interactions", "pairs"]], ids=lambda words: words[0]
)
def test_commands_stream_export_and_show(command, perms, cli, tmp_path):
    source, out, table, plot = (tmp_path / name for name in ("cross.h5", "out.h5", "table.csv", "plot.png"))
    qtl.prepare(many("bc"), source)
    line = ["qtl", command[0], source, *command[1:], "--pheno", "t3,flat,t0,t4", "--perms", perms, "--seed", 1]
    printed = cli.json(*line, "--out", out, "--csv", table, "--plot", plot)
    assert printed == cli.json(*line) == cli.json("show", out) and cli("show", out).out == cli(*line).out
    with Path(table).open() as file:
        assert [row["trait"] for row in csv.DictReader(file)] == ["t3", "t0", "t4"] and plot.stat().st_size
    with h5py.File(out) as file:
        assert file["maxima"].shape[:2] == (4, perms) and np.isnan(file["maxima"][1]).all()
        assert (file["maxima"][[0, 2, 3]] > 0).all()
    assert scanfit.load(out).maxima.shape[:2] == (4, perms)
    assert cli.json("qtl", command[0], source, *command[1:], "--pheno", "all")["traits"] == 12
