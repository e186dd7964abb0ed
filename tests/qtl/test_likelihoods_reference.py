"""R/qtl 1.58's results under its other models, on public crosses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from crosses import with_traits

from scanfit import qtl

LOG = qtl.Design(transform="log")
HYPER_COFACTORS = {"cofactors": "D4Mit164,D1Mit94,D6Mit15"}
LISTERIA_COFACTORS = {"cofactors": "D13M147,D5M83,D15M209", "window": 20, "design": LOG}


@pytest.fixture(scope="module")
def reference(shared):
    text = dict.fromkeys(("chr", "chr1", "chr2"), str)
    return lambda name: pd.read_csv(shared / "qtl" / "reference2" / f"{name}.csv", dtype=text)


@pytest.fixture(scope="module")
def crosses(shared, reference):
    read = {name: qtl.read_cross(shared / "qtl" / f"{name}.csv") for name in ("hyper", "listeria", "sug")}
    bp = read["hyper"].traits["bp"]
    given = reference("binary_listeria_input").set_index("row").reindex(range(1, 121))
    added = {"hyper": {"high": (bp > np.median(bp)) * 1.0}, "listeria": dict(given.items()), "sug": {}}
    return {name: with_columns(cross, added[name]) for name, cross in read.items()}


def with_columns(cross, columns):
    traits = with_traits(cross, **{name: np.asarray(values) for name, values in columns.items()}).traits
    return replace(cross, traits=traits)


@pytest.mark.parametrize(
    ("file", "column", "trait", "options"),
    [
        ("em_hyper_bp", "lod", "bp", {"method": "em"}),
        ("em_listeria_T264", "lod", "T264", {"method": "em"}),
        ("em_sug_heart_wt_covar_bw", "lod_addcovar", "heart_wt", {"method": "em", "design": qtl.Design(covar="bw")}),
        ("em_sug_heart_wt_covar_bw", "lod_intcovar", "heart_wt", {"method": "em", "design": qtl.Design(intcovar="bw")}),
        ("np_hyper_bp", "lod", "bp", {"model": "np"}),
        ("np_listeria_T264", "lod", "T264", {"model": "np"}),
        *(
            (file, f"lod_{method}{suffix}", trait, {"method": method, **options})
            for method in ("hk", "em")
            for file, suffix, trait, options in [
                ("binary_hyper_high", "", "high", {"model": "binary"}),
                ("binary_listeria_survived", "", "survived", {"model": "binary"}),
                ("binary_listeria_survived", "_z", "survived", {"model": "binary", "design": qtl.Design(covar="z")}),
                ("cim_hyper_bp", "", "bp", HYPER_COFACTORS),
                ("cim_listeria_logT264", "", "T264", LISTERIA_COFACTORS),
            ]
        ),
    ],
)
def test_scan(crosses, reference, file, column, trait, options):
    expected = reference(file)
    found = qtl.scan(crosses[file.split("_")[1]].select(list(expected.chr.unique())), trait, **options)
    np.testing.assert_allclose(found.lod, expected[column], rtol=0, atol=1e-6)


def test_two_part_scan(crosses, reference):
    found = qtl.scan(crosses["listeria"].select(skip="X"), "T264", model="2part", design=LOG).to_frame()
    expected = reference("twopart_listeria_logT264")[["lod.p.mu", "lod.p", "lod.mu"]]
    np.testing.assert_allclose(found[["lod", "lod_p", "lod_mu"]], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("name", "trait"), [("hyper", "high"), ("listeria", "survived")])
def test_binary_scan2(crosses, reference, name, trait):
    """Where classes separate, R/qtl stops short of the limit, so ours may only be higher."""
    expected = reference(f"scan2_binary_{name}").dropna()
    cross = crosses[name].select(sorted({*expected.chr1, *expected.chr2}))
    found = qtl.scan2(cross, trait, model="binary", grid=qtl.Grid(step=5))
    first, second = (
        np.argmin(np.abs(found.positions_cm - at.values[:, None]) + 1e6 * (found.chromosomes != np.c_[names]), axis=1)
        for names, at in ((expected.chr1, expected.pos1), (expected.chr2, expected.pos2))
    )
    excess = (
        np.c_[found.surface[first, second], found.surface[second, first]] - expected[["lod_full", "lod_add"]].values
    )
    assert np.abs(excess[expected.confirmed.astype(bool)]).max() < 1e-5 and excess.min() > -1e-5


@pytest.mark.parametrize(
    ("name", "trait", "interactions"), [("hyper", "high", "3:4"), ("listeria", "survived", "none")]
)
def test_binary_fit(crosses, reference, name, trait, interactions):
    expected = dict(list(reference(f"fit_binary_{name}").groupby("what")))
    found = qtl.fit(crosses[name], trait, at=list(expected["pos"].term), interactions=interactions, model="binary")
    ours = {
        "model": [found.df, found.lod, found.percent],
        "drop_lod": found.drop_one.lod,
        "drop_df": found.drop_one.df,
        "estimate": found.estimates.values,
        "se": found.estimates.errors,
    }
    for what, values in ours.items():
        np.testing.assert_allclose(values, expected[what].value, rtol=0, atol=1e-5, err_msg=what)
