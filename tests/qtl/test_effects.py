"""Effects along the chromosomes."""

import numpy as np
import pandas as pd
import pytest
from crosses import DESIGNS, awkward, with_traits

import scanfit
from scanfit import InputError, qtl


@pytest.mark.parametrize("design", ["plain", "covariates", "weights"])
@pytest.mark.parametrize("cross_type", ["bc", "f2", "riself"])
def test_each_position_has_the_estimates_of_a_fit_there(cross_type, design):
    cross, design = awkward(cross_type), DESIGNS[design]
    rows = qtl.effects(cross, "y", design=design).to_dict()["effects"]
    assert len(rows) == len(qtl.scan(cross, "y").lod)
    for row in rows[::4] + rows[-1:]:
        fitted = qtl.fit(cross, "y", at=[(row["chr"], row["pos"])], design=design)
        terms = [term for term in fitted.to_dict()["effects"] if "@" in term["term"]]
        names = ["effect", "dominance"][: len(terms)]
        if "[" in terms[0]["term"] and len(terms) > 1:  # the groups on X
            names = ["effect_" + term["term"].split("[")[1][:-1].replace(" ", "_") for term in terms]
        for name, term in zip(names, terms, strict=True):
            assert [row[name], row[f"{name}_se"]] == pytest.approx([term["estimate"], term["se"]])
        assert row["percent"] == pytest.approx(fitted.percent)


def test_at_a_fully_typed_marker_the_effects_are_contrasts_of_the_genotypes_means():
    cross = qtl.simulate("f2", 200, genetic_map={"1": [0, 20]}, loci=[qtl.Locus("1", 0, 1, 0.5)], seed=1).cross
    result = qtl.effects(cross, "y", grid=qtl.Grid(error_prob=0))
    aa, ab, bb = (cross.traits["y"][cross.calls[0] == call].mean() for call in (1, 2, 3))
    assert result.terms == ("effect", "dominance")
    assert result.values[0] == pytest.approx([(bb - aa) / 2, ab - (aa + bb) / 2])


def test_a_marker_that_does_not_segregate_has_no_effect():
    y = np.arange(10.0) ** 2
    calls = np.array([["A"] * 10, ["A", "H"] * 5]).T
    cross = qtl.cross_from_arrays(calls, chromosomes=[1, 2], positions_cm=[0, 0], traits={"y": y}, cross_type="bc")
    assert np.isnan(qtl.effects(cross, "y").values[:, 0]).tolist() == [True, False]
    assert [peak["raises"] for peak in qtl.scan(cross, "y").peaks] == ["B", None]


def test_a_constant_trait_is_refused():
    with pytest.raises(InputError, match="constant"):
        qtl.effects(with_traits(awkward("bc"), flat=np.ones(120)), "flat")


def test_the_command_writes_stores_and_draws(cli, tmp_path, request):
    command = ["qtl", "effects", request.config.rootpath / "data" / "backcross.csv", "--pheno", "y", "--chr", "2"]
    printed = cli.json(*command, "--csv", tmp_path / "e.csv", "--out", tmp_path / "e.h5")
    written = pd.read_csv(tmp_path / "e.csv")
    assert list(written) == ["chr", "pos", "marker", "effect", "effect_se", "percent"]
    stored = scanfit.load(tmp_path / "e.h5")
    assert stored.to_dict() == printed and "at the markers" in str(stored)
    np.testing.assert_allclose(stored.plot().axes[0].lines[1].get_ydata(), written.effect)
