"""A small run of each kind of long work, as a function of `Run`."""

from functools import partial
from pathlib import Path

import numpy as np

from scanfit import assay, curve, ode, qtl

DATA = Path(__file__).parents[1] / "data"
RNG = np.random.default_rng(1)
X = np.linspace(0.2, 5, 8)
CURVES = {"x": X, "y": RNG.uniform(1, 3, (3000, 1)) * X / (1 + X) + RNG.normal(0, 0.02, (3000, 8))}
LONG = {"g": np.repeat(np.arange(300), 8), "x": np.tile(X, 300), "y": CURVES["y"][:300].ravel()}
DECAY = {"equations": {"a": "-k1*a", "b": "k1*a - k2*b"}, "parameters": {"k1": {}, "k2": {}}, "states": {"b": 0}}
SERIES = {"t": X, "a": np.exp(-X) + RNG.normal(0, 0.01, 8), "b": X * np.exp(-X)}


def all_jobs():
    cross = qtl.simulate("bc", 60, genetic_map={str(c): range(0, 50, 10) for c in range(1, 5)}, seed=1).cross
    traits = {f"t{i}": RNG.normal(size=60) for i in range(12)} | {"flat": np.ones(60), "w": RNG.uniform(1, 2, 60)}
    for i in range(4, 12):  # so that the traits make several tasks
        traits[f"t{i}"][i // 2] = np.nan
    markers = {"markers": cross.markers, "chromosomes": cross.marker_chromosomes, "positions_cm": cross.positions_cm}
    cross = qtl.cross_from_arrays(cross.calls.T, **markers, traits=traits, cross_type="bc", genotypes=(1, 2))
    ill = {"ill": (traits["t2"] > 0) * 1.0, "days": np.minimum(traits["t3"], 0.5)}
    odd = qtl.cross_from_arrays(cross.calls.T, **markers, traits=ill, cross_type="bc", genotypes=(1, 2))
    weighted, one = qtl.Design(weights="w"), {"cross": cross, "trait": "t1", "seed": 1}
    wells = assay.simulate(design="field", wells=9000, seed=1).to_frame().assign(plate=np.arange(9000) // 900)
    channels = ["X", "Y"]
    return {
        "scan": partial(qtl.scan, **one, perms=3000),
        "scan by EM": partial(qtl.scan, **one, method="em", perms=100),
        "binary scan": partial(qtl.scan, odd, "ill", model="binary", perms=100, seed=1),
        "scan of ranks": partial(qtl.scan, **one, model="np", perms=400),
        "two-part scan": partial(qtl.scan, odd, "days", model="2part", perms=40, seed=1),
        "composite scan": partial(qtl.scan, **one, cofactors=2, perms=40),
        "binary scan2": partial(qtl.scan2, odd, "ill", model="binary", grid=qtl.Grid(step=0), perms=6, seed=1),
        "scan2": partial(qtl.scan2, **one, perms=50),
        "scan2 with weights": partial(qtl.scan2, **one, perms=8, design=weighted),
        "search": partial(qtl.search, **one, loci=3, perms=40),
        "search with weights": partial(qtl.search, **one, loci=2, perms=8, design=weighted),
        "traits": partial(qtl.scan_traits, cross, perms=20, seed=1),
        "pairs of traits": partial(qtl.scan2_traits, cross, ["t1", "flat", "t4", "t6"], perms=5, seed=1),
        "models of traits": partial(qtl.search_traits, cross, loci=3),
        "tests of traits": partial(qtl.search_traits, cross, ["t1", "flat", "t4", "t6"], loci=2, perms=5, seed=1),
        "search without certifying": partial(qtl.search, **one, loci=3, interactions="pairs", effort=1e-9, perms=20),
        "niches and bootstrap": partial(ode.fit, DECAY, SERIES, search=ode.Search(niches=5), bootstrap=40, seed=1),
        "profiles": partial(ode.fit, DECAY | {"fit": {"noise": "normal"}}, SERIES, profile=True, bootstrap=9, seed=1),
        "curves": partial(curve.fit_many, CURVES, "y ~ b1*x/(b2 + x)"),
        "curves by group": partial(curve.fit_many, LONG, "y ~ b1*x/(b2 + x)", by="g"),
        "call": partial(assay.call, wells, channels, by="plate", bootstrap=20, seed=1),
        "infer": partial(assay.infer, wells, channels, DATA / "assay_model.toml"),
    }


def assert_identical(result, expected):
    """To the last bit of every field but the provenance."""
    for name, value in vars(expected).items():
        if hasattr(value, "__dataclass_fields__"):
            if name != "provenance":
                assert_identical(getattr(result, name), value)
        else:
            np.testing.assert_equal(getattr(result, name), value, err_msg=name)
