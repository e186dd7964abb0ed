"""Certified permutations of multi-locus models, beside the `certified` of the release e261071, which is taken from git.

The release would need hours for 1,000 permutations. So it searches the first few, and its time is scaled; its search
of the trait itself is not counted, and ours is. Both have one thread.
"""

import inspect
import json
import logging
import math
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from harness import DATA, command, report, run_cases
from machine import multiply_rate
from startup import RELEASE, installed_copy

from scanfit import qtl
from scanfit.qtl.searching.batch.certifier import Certifier
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.searching.wiring import parse_interactions
from scanfit.qtl.setup.study import Study
from scanfit.runtime.workers import Workers

PERMS = 1000
TRAITS = {"hyper": "bp", "listeria": "T264"}
# Each case's cross, loci and interactions, the permutations that the release gets, and the target.
CASES = {
    "three": ("hyper", 3, "none", 64, 10),
    "pairs": ("hyper", 3, "pairs", 4, 100),
    "four": ("hyper", 4, "none", 12, 5),
    "listeria": ("listeria", 3, "none", 16, None),
}


def timed_search(file, trait, loci, interactions, perms, threads, chromosomes=None, **options):
    """Seconds, maxima, and how many are certified. The release runs this too, so it imports what it needs."""
    import time

    from scanfit import Run, qtl

    cross = qtl.read_cross(file)
    cross = cross.select(chromosomes) if chromosomes else cross.select(skip="X")
    start = time.perf_counter()
    options |= {"method": "certified", "perms": perms, "seed": 1, "run": Run(threads=threads)}
    result = qtl.search(cross, trait, loci=loci, interactions=interactions, **options)
    return time.perf_counter() - start, result.maxima.tolist(), result.certified_perms


@cache
def release():
    """Its folder, which lasts as long as this process, and its environment."""
    folder = tempfile.TemporaryDirectory()
    return folder, installed_copy(RELEASE, Path(folder.name, "release"))


def released_permutations(search, perms):
    """Seconds for each permutation, and their maxima."""
    program = f"""{inspect.getsource(timed_search)}
import json
timed_search(*{search!r}, 1, 1, chromosomes=["1", "2"])
print(json.dumps([timed_search(*{search!r}, perms, 1) for perms in (0, {perms})]))"""
    done = subprocess.run([sys.executable, "-c", program], env=release()[1], check=True, capture_output=True)
    (alone, _, _), (seconds, maxima, certified) = json.loads(done.stdout)
    assert certified == perms
    return (seconds - alone) / perms, maxima


def certifier_of(cross, trait, loci, interactions, perms, design=None, grid=None):
    """A certifier, and its values for the permutations."""
    study = Study(cross, trait, design, grid, perms, 1, merge_ties=True)
    space, null = Space(study.genome, study.sample, 5.0), study.sample.null(study.sex_linked)
    plan = Plan(space, loci, parse_interactions(interactions, loci), "certified", None, 1.0)
    moving = np.vstack([null.moving, study.residual(study.sex_linked)])
    values = moving[:, study.shuffles.orders(study.sample, (0, perms))].transpose(1, 0, 2)
    return Certifier(space, plan, null.fixed, len(null.moving)), values


def compare(name):
    cross, loci, interactions, few, target = CASES[name]
    search = str(DATA / "qtl" / f"{cross}.csv"), TRAITS[cross], loci, interactions
    each, expected = released_permutations(search, few)
    timed_search(*search, 40, 1, chromosomes=["1", "2"], gains=False)
    seconds, maxima, certified = timed_search(*search, PERMS, 1, gains=False)
    difference = np.abs(np.subtract(maxima[:few], expected)).max()
    assert certified == PERMS and difference < 1e-6, (certified, difference)
    certifier, _ = certifier_of(qtl.read_cross(search[0]).select(skip="X"), *search[1:], 1)
    share = 2 * PERMS * certifier.workload.sweep_operations / seconds / multiply_rate(1)
    report(
        f"{cross}, {loci} loci, interactions {interactions}, {PERMS:,} permutations",
        seconds,
        each * PERMS,
        target,
        note=f"the peer is scaled from {few}, whose maxima agree to {difference:.0e}; the sweep of the boxes alone "
        f"makes the whole run {share:.0%} of the multiply-add rate",
    )


def memory():
    """The largest of the cases, as a command on all threads."""
    options = "--pheno bp --skip-chr X --loci 3 --interactions pairs --method certified --no-gains --seed 1"
    seconds, peak = command("qtl", "search", DATA / "qtl" / "hyper.csv", *options.split(), "--perms", PERMS)
    print(f"hyper, 3 loci with all pairs, as a command on all threads: {seconds:.1f} s, {peak:.2f} GB (target 2)")


def estimates():
    """The effort that is counted beforehand, against the time that one core takes, on crosses it was not fitted to."""
    for cross_type, n, n_chromosomes, spacing, loci, interactions, perms in [
        ("bc", 120, 12, 12, 3, "none", 1000),
        ("bc", 400, 6, 18, 3, "pairs", 200),
        ("bc", 150, 5, 8, 4, "none", 200),
        ("f2", 300, 8, 15, 3, "none", 200),
        ("f2", 180, 3, 12, 3, "1:2", 1),
        ("f2", 250, 10, 7, 2, "pairs", 500),
        ("risib", 80, 5, 2, 3, "none", 500),
    ]:
        genetic_map = {str(i + 1): np.arange(0.0, 91, spacing) for i in range(n_chromosomes)}
        cross = qtl.simulate(cross_type, n, genetic_map=genetic_map, missing=0.1, seed=2).cross
        certifier, values = certifier_of(cross, "y", loci, interactions, perms)
        with Workers(1) as workers:
            certifier.run(values[:1], 1e-9, workers)
            start = time.process_time()
            certifier.run(values, math.inf, workers)
        print(
            f"{cross_type} of {n}, {loci} loci, interactions {interactions}, {perms} traits: estimated "
            f"{certifier.effort(perms):.2f} s, took {time.process_time() - start:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable()
    run_cases({name: partial(compare, name) for name in CASES} | {"memory": memory, "estimates": estimates})
