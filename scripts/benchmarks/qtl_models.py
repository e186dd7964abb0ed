"""Permutations by EM and of a binary trait, beside R/qtl. Needs `apt-get install r-cran-qtl` and the public data sets.

Both sides use two cores and the autosomes at 1 cM. Our time includes the genotype probabilities, the scan and its
table; R/qtl's is that of the permutations alone, at its default tolerance.
"""

import logging
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import DATA, best_time, report, run_cases

from scanfit import Run, qtl

CROSSES = {"hyper": ("bp", "BB,BA,AA"), "listeria": ("T264", "A,H,B,D,C")}
TARGET = 20
OUR_PERMUTATIONS = 400
PEER_SECONDS = 3.0  # R/qtl gets as many permutations as take about this long, so that starting its workers is little


def with_outcome(name):
    """The cross, and its trait as 0 or 1: above the median in hyper, and survival in listeria."""
    cross = qtl.read_cross(DATA / "qtl" / f"{name}.csv").select(skip="X")
    y = cross.traits[CROSSES[name][0]]
    high = y == np.nanmax(y) if name == "listeria" else y > np.median(y)
    traits = replace(cross.traits, values=np.tile(high + 0 * y, (len(cross.traits.names), 1)))
    return cross, replace(cross, traits=traits)


def permutations(model, method):
    for name, (trait, codes) in CROSSES.items():
        cross = with_outcome(name)[model == "binary"]
        scan = partial(qtl.scan, cross, trait, model=model, method=method, seed=1, run=Run(threads=2))
        ours = best_time(partial(scan, perms=OUR_PERMUTATIONS), 2) / OUR_PERMUTATIONS
        arguments = [DATA / "qtl" / f"{name}.csv", codes, model, method, str(PEER_SECONDS)]
        line = ["Rscript", Path(__file__).with_name("rqtl_models.R"), *arguments]
        peer, lod = map(float, subprocess.run(line, check=True, capture_output=True, text=True).stdout.split())
        note = f"highest LOD {scan().lod.max():.4f} against {lod:.4f}"
        report(f"A permutation, {model} model by {method}, {name}", ours, peer, TARGET, note=note)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_cases(
        {
            "em": partial(permutations, "normal", "em"),
            "binary": partial(permutations, "binary", "hk"),
            "binary-em": partial(permutations, "binary", "em"),
        }
    )
