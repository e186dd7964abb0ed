"""Tiny runs that between them use every QTL kernel, for `scanfit compile`."""

import numpy as np

from scanfit import qtl
from scanfit.qtl.searching.plan import METHODS


def warm_up() -> None:
    genetic_map = {"1": [0, 15, 30], "2": [0, 15, 30]}
    for cross_type in ("bc", "f2"):
        simulated = qtl.simulate(cross_type, 80, genetic_map=genetic_map, loci=[qtl.Locus("1", 10)], seed=1).cross
        cross = qtl.cross_from_arrays(
            simulated.calls.T,
            chromosomes=simulated.marker_chromosomes,
            positions_cm=simulated.positions_cm,
            traits={
                "y": simulated.traits["y"],
                "z": np.sin(np.arange(80)),
                "age": np.linspace(1, 2, 80),
                "ill": simulated.traits["y"] > 0,
            },
            cross_type=cross_type,
            genotypes=(1, 2) if cross_type == "bc" else (1, 2, 3),
        )
        for design in (
            qtl.Design(),
            qtl.Design(covar=["age"]),
            qtl.Design(intcovar=["age"]),
            qtl.Design(weights="age"),
        ):
            _analyse(cross, design)
        qtl.stepwise(cross, "y", max_loci=2, perms=20, seed=1)
        qtl.genotype_probabilities(cross)
        qtl.estimate_map(cross)
        _other_models(cross)


def _other_models(cross: qtl.Cross) -> None:
    for method in ("hk", "em"):
        qtl.scan(cross, "y", method=method, cofactors=2, perms=2, seed=1)
        qtl.scan(cross, "ill", model="binary", method=method, perms=2, seed=1)
    qtl.scan2(cross, "ill", model="binary", grid=qtl.Grid(step=0))


def _analyse(cross: qtl.Cross, design: qtl.Design) -> None:
    qtl.scan(cross, "y", design=design, perms=2, seed=1)
    qtl.scan_traits(cross, ["y", "z"], design=design, perms=2, seed=1)
    qtl.scan2(cross, "y", design=design, perms=2, seed=1)
    qtl.scan2_traits(cross, ["y", "z"], design=design)
    qtl.search_traits(cross, ["y", "z"], loci=3, design=design)
    qtl.search(cross, "y", loci=3, design=design, perms=2, seed=1)
    for method in METHODS:
        for interactions in ("none", "pairs"):
            qtl.search(cross, "y", loci=2, interactions=interactions, method=method, design=design, perms=2, seed=1)
