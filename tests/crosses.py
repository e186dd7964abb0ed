"""Small, awkward crosses, and designs with their naive twins."""

from dataclasses import replace

import numpy as np
from naive import genetics

from scanfit import qtl

MAP = {"1": [0, 7.5, 7.5, 21, 40], "2": [3.3, 14, 31.2], "3": [12.0], "X": [0, 16, 27]}
DESIGNS = {
    "plain": qtl.Design(),
    "covariates": qtl.Design(covar=["age", "batch"]),
    "interactive": qtl.Design(covar=["batch"], intcovar=["age"]),
    "weights": qtl.Design(covar=["age"], weights="w"),
}


def awkward(cross_type, seed=0, n=120, genetic_map=MAP):
    """With tied markers, a lone marker, X, missing and wrong calls, and missing traits and covariates."""
    rng = np.random.default_rng(seed)
    loci = [qtl.Locus("1", 15, 0.7), qtl.Locus("2", 20, -0.5)]
    base = qtl.simulate(
        cross_type,
        n,
        genetic_map=genetic_map,
        loci=loci,
        interactions=[(1, 2, 0.8)],
        missing=0.15,
        error_prob=0.01,
        seed=seed,
    ).cross
    calls = base.calls.T.astype(int)
    if cross_type == "f2":
        partial = (rng.random(calls.shape) < 0.1) & (base.marker_chromosomes != "X") & (calls > 0)
        calls[partial] = np.where(calls == 1, 4, np.where(calls == 3, 5, rng.integers(4, 6, calls.shape)))[partial]
    age = rng.normal(50, 5, n)
    traits = {name: base.traits[name] for name in base.traits.names}
    traits |= {
        "y": traits["y"] + 0.1 * age,
        "age": age,
        "batch": rng.choice(["a", "b", "c"], n),
        "w": rng.uniform(0.3, 3, n),
    }
    traits["y"][:4], traits["age"][6] = np.nan, np.nan
    cross = qtl.cross_from_arrays(
        np.array(list("-AHBDC"))[calls],
        chromosomes=base.marker_chromosomes,
        positions_cm=base.positions_cm,
        traits=traits,
        cross_type=cross_type,
    )
    return replace(cross, grid=qtl.Grid(step=10.0, error_prob=0.01))


def twin_genome(cross):
    return [
        genetics.Chromosome(cross, name, cross.grid.step, cross.grid.error_prob, cross.grid.map_function)
        for name in cross.chromosomes
    ]


def twin_model(cross, design, order=None):
    def matrix(names):
        columns = [cross.traits[name] for name in names]
        blocks = [
            (column[:, None] == np.unique(column)[1:]) * 1.0 if column.dtype == object else column[:, None] - 50
            for column in columns
        ]
        return np.hstack(blocks) if blocks else None

    weights = cross.traits[design.weights] if design.weights else None
    return genetics.Phenotype(cross.traits["y"], matrix(design.covar), matrix(design.intcovar), weights, order)


def orders(cross, design, count, seed):
    """The permutations that a run with this seed uses."""
    from scanfit.qtl.setup.study import Study

    study = Study(cross, "y", design, None, count, seed)
    return study.shuffles.orders(study.sample, (0, count))


def with_traits(cross, **traits):
    calls = np.array(list("-AHBDC"))[cross.calls.T]
    kept = {name: cross.traits[name] for name in cross.traits.names + cross.traits.text_names}
    made = qtl.cross_from_arrays(
        calls,
        chromosomes=cross.marker_chromosomes,
        positions_cm=cross.positions_cm,
        traits=kept | traits,
        cross_type=cross.cross_type,
    )
    return replace(made, grid=cross.grid)
