"""What the machine can do, to set our kernels against: its matrix-multiply rate, and its gain from a second thread."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from harness import DATA, best_time, run_cases
from threadpoolctl import threadpool_limits

from scanfit import Run, assay, curve, ode, qtl
from scanfit.qtl.scanning import two_locus_tiles as tiles

OWN = Path(__file__).resolve().parents[2] / "data"


def multiply_rate(threads):
    a = np.ones((600, 600))
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        return 20 * 2 * len(a) ** 3 / best_time(lambda: list(pool.map(lambda _: a @ a, range(20))), 5)


def multiply():
    one, two = multiply_rate(1), multiply_rate(2)
    print(f"Matrix products: {one / 1e9:.0f} GFLOP/s on one thread, {two / 1e9:.0f} on two: {two / one:.2f} times")


def threads():
    """Each job's gain from a second thread, on a run of a second or more."""
    rng, x = np.random.default_rng(1), np.linspace(0.05, 6, 25)
    cross, bxd = qtl.read_cross(DATA / "qtl" / "hyper.csv").select(skip="X"), qtl.read_cross(DATA / "qtl" / "bxd.zip")
    curves = {"x": x, "y": 2 * x / (0.5 + x) + rng.normal(0, 0.05, (1_000_000, 25))}
    wells = dict(zip("XY", assay.simulate(OWN / "assay_model.toml", wells=40_000, seed=1).readings.T, strict=True))
    for name, job in {
        "One-locus permutations": partial(qtl.scan, cross, "bp", perms=200_000, seed=1),
        "Two-locus permutations": partial(qtl.scan2, cross, "bp", perms=1000, seed=1),
        "Certifying five loci": partial(qtl.search, cross, "bp", loci=5, method="certified"),
        "Many traits": partial(qtl.scan_traits, bxd),
        "Niches": partial(ode.fit, OWN / "bonny.toml", search=ode.Search(niches=101), seed=1),
        "Curves": partial(curve.fit_many, curves, "michaelis_menten"),
        "Wells": partial(assay.infer, wells, ("X", "Y"), OWN / "assay_model.toml"),
    }.items():
        one, two = (best_time(partial(job, run=Run(threads=count)), 2) for count in (1, 2))
        print(f"{name}: {one:.2f} s on one thread, {two:.2f} s on two: {one / two:.2f} times", flush=True)


def pair_kernel():
    """Operations are counted as the kernel does them, with a multiply-add as two."""
    tally, sweep, products = np.zeros((2, 2)), tiles.sweep_unlinked, tiles.products

    def counted_sweep(rows, first, models, sizes, *rest):
        start = time.perf_counter()
        sweep(rows, first, models, sizes, *rest)
        (n_second, n_columns, terms), n_shared = models[0].shape, first[0].shape[1]
        # For each column that is not shared: its right-hand side, the substitution, and its share of the RSS.
        each = sum(2 * terms - 1 + 2 * j + 3 for j in range(n_shared, n_columns)) + 2
        tally[0] += time.perf_counter() - start, each * n_second * len(first[0]) * rows.shape[1]

    def counted_products(vectors, block, *rest):
        start, out = time.perf_counter(), products(vectors, block, *rest)
        tally[1] += time.perf_counter() - start, 2 * vectors.size * block.shape[1]
        return out

    tiles.sweep_unlinked, tiles.products = counted_sweep, counted_products
    cross = qtl.read_cross(DATA / "qtl" / "hyper.csv").select(skip="X")
    for perms in (32, 1024):  # the first warms the cache
        tally[:], start = 0, time.perf_counter()
        qtl.scan2(cross, "bp", perms=perms, seed=1, run=Run(threads=1))
    seconds, peak = time.perf_counter() - start, multiply_rate(1)
    for name, (spent, operations) in zip(("The sweep", "Its products"), tally, strict=True):
        rate = operations / spent
        print(f"{name}: {spent / seconds:.0%} of the run, {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of the peak")
    print(f"The whole run: {tally[:, 1].sum() / seconds / peak:.0%} of the peak, {peak / 1e9:.0f} GFLOP/s", flush=True)


if __name__ == "__main__":
    logging.disable()
    run_cases({case.__name__: case for case in (multiply, threads, pair_kernel)})
