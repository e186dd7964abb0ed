"""QTL mapping beside R/qtl and NumPy. Needs `apt-get install r-cran-qtl` and the public data sets."""

import logging
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import DATA, best_time, command, report, run_cases

from scanfit import Run, qtl
from scanfit.qtl.searching.continuous import heights
from scanfit.qtl.searching.methods import Searcher
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.study import Study
from scanfit.runtime.workers import Workers

CROSSES = {"hyper": ("bp", "BB,BA,AA"), "listeria": ("T264", "A,H,B,D,C")}
TWO, ONE = Run(threads=2), Run(threads=1)
HYPER = DATA / "qtl" / "hyper.csv"


def autosomes(name):
    return qtl.read_cross(DATA / "qtl" / f"{name}.csv").select(skip="X")


def rqtl(case, path, codes, count=0):
    line = ["Rscript", Path(__file__).with_name("rqtl.R"), case, path, codes, str(count)]
    return [float(word) for word in subprocess.run(line, check=True, capture_output=True, text=True).stdout.split()]


def pair_permutations():
    for name, target in (("hyper", 10_000), ("listeria", 4000)):
        cross, (trait, codes) = autosomes(name), CROSSES[name]
        ours, single = (
            best_time(lambda c=cross, t=trait, r=run: qtl.scan2(c, t, perms=1000, seed=1, run=r), 2)
            for run in (TWO, ONE)
        )
        peer = rqtl("scantwo", DATA / "qtl" / f"{name}.csv", codes, 4)[0] / 4
        report(f"Two-locus permutation, {name}", ours / 1000, peer, target, single / 1000)


def single_permutations():
    cross = autosomes("hyper")
    ours, single = (best_time(lambda r=run: qtl.scan(cross, "bp", perms=1000, seed=1, run=r), 10) for run in (TWO, ONE))
    report("1,000 one-locus permutations, hyper", ours, rqtl("scanone", HYPER, "BB,BA,AA", 1000)[0], 100, single)


def probabilities():
    for name, (_, codes) in CROSSES.items():
        cross = autosomes(name)
        ours = best_time(lambda c=cross: qtl.genotype_probabilities(c), 10)
        report(
            f"Genotype probabilities, {name}",
            ours,
            rqtl("genoprob", DATA / "qtl" / f"{name}.csv", codes)[0],
            5,
        )


def evaluation():
    rng = np.random.default_rng(1)
    for cross_type, n in (("bc", 1000), ("bc", 10_000), ("f2", 1000)):
        study = Study(qtl.simulate(cross_type, n, seed=1).cross, "y", None, None, merge_ties=True)
        space, y = Space(study.genome, study.sample, 5.0), study.residual(False)
        searcher = Searcher(
            space,
            Plan(space, 4, (), "direct-qn", None, 1.0),
            study.sample.null(False).covariates,
            1,
            Workers(1),
        )
        terrain = searcher.terrain(searcher.fitter.targets(y[None, None])[0])
        edges = space.edges[np.sort(rng.integers(len(space.edges), size=(200_000, 4)), axis=1)]
        points = np.sort(rng.uniform(edges[..., 0], edges[..., 1]), axis=1)
        ours = best_time(lambda a=terrain, x=points: heights(a, x), 5) / len(points)
        design = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, 4 * space.n_scores))]))
        with Workers(1):
            peer = best_time(lambda a=design, b=y: [np.linalg.lstsq(a, b) for _ in range(200)], 5) / 200
        report(
            f"One evaluation at d = 4, {cross_type}, n = {n:,}, against lstsq",
            ours,
            peer,
            100 if n == 1000 else None,
        )


def certification():
    cross = autosomes("hyper")
    qtl.search(cross, "bp", loci=2, method="exhaustive")
    ours, single = (
        best_time(lambda r=run: qtl.search(cross, "bp", loci=4, method="certified", run=r)) for run in (TWO, ONE)
    )
    start = time.perf_counter()
    every = qtl.search(cross, "bp", loci=4, method="exhaustive", run=TWO)
    seconds = time.perf_counter() - start
    note = f"exhaustive: LOD {every.lod:.6f}, {every.evaluations:.3g} models"
    report("Certified search at d = 4, hyper, against our exhaustive search", ours, seconds, 50, single, note)
    for d in (2, 3, 5, 6):
        start = time.perf_counter()
        best = qtl.search(cross, "bp", loci=d, method="certified", run=TWO)
        print(
            f"  d = {d}: LOD {best.lod:.6f}, certified {best.certified}, {time.perf_counter() - start:.3g} s",
            flush=True,
        )


def selection():
    cross, options = autosomes("hyper"), {"penalties": (2.69, 2.62, 1.19), "max_loci": 8}
    ours, single = (best_time(lambda r=run: qtl.stepwise(cross, "bp", run=r, **options)) for run in (TWO, ONE))
    peer, plod = rqtl("stepwise", HYPER, "BB,BA,AA", 8)
    report(
        "Stepwise selection, hyper",
        ours,
        peer,
        50,
        single,
        f"penalised LOD {qtl.stepwise(cross, 'bp', **options).plod:.3f} against {plod:.3f}",
    )


def write_lines(cross, path):
    """Inbred lines in R/qtl's csv layout, with the codes B and D."""
    blank = [""] * len(cross.traits.names)
    rows = [
        [f"t{name}" for name in cross.traits.names] + list(cross.markers),
        blank + list(cross.marker_chromosomes),
        blank + list(cross.positions_cm),
    ]
    for values, calls in zip(cross.traits.values.T, cross.calls.T, strict=True):
        rows.append(["NA" if np.isnan(value) else value for value in values] + ["-BHD"[call] for call in calls])
    path.write_text("\n".join(",".join(map(str, row)) for row in rows) + "\n")


def many_pair_scans():
    cross = qtl.read_cross(DATA / "qtl" / "grav2.zip")
    ours, single = (best_time(lambda r=run: qtl.scan2_traits(cross, run=r)) for run in (TWO, ONE))
    with tempfile.TemporaryDirectory() as folder:
        write_lines(cross, table := Path(folder, "grav2.csv"))
        peer, *tops = rqtl("pairs", table, "B,D")
    error = np.abs(qtl.scan2_traits(cross).by_full.lods[:, 0] - tops).max()
    report("Pair scans of grav2's 241 traits", ours, peer, 200, single, f"top full LODs agree to {error:.1g}")


def many_searches():
    cross = qtl.read_cross(DATA / "qtl" / "grav2.zip")
    ours, single = (best_time(lambda r=run: qtl.search_traits(cross, loci=3, run=r), 1) for run in (TWO, ONE))
    in_turn = best_time(lambda: [qtl.search(cross, name, loci=3, run=TWO) for name in cross.traits.names[::10]], 1)
    scale = len(cross.traits.names) / len(cross.traits.names[::10])
    report(
        "Three loci for grav2's 241 traits, against a loop over a tenth of them", ours, in_turn * scale, None, single
    )


def many_traits():
    cross = qtl.read_cross(DATA / "qtl" / "bxd.zip")
    with tempfile.TemporaryDirectory() as folder:
        out, table = Path(folder, "bxd.h5"), Path(folder, "bxd.csv")
        ours, single = (best_time(lambda r=run: qtl.scan_traits(cross, out=out, run=r), 2) for run in (TWO, ONE))
        result = qtl.scan_traits(cross, min_lod=np.inf)
        write_lines(cross, table)
        peer, median = rqtl("traits", table, "B,D")
    report(
        "All 5,806 BXD traits",
        ours,
        peer,
        20,
        single,
        f"median top LOD {np.median(result.peak_table.lod):.3f} against {median:.3f}",
    )


def memory():
    for what, limit, arguments in (
        (
            "10,000 two-locus permutations of hyper",
            1,
            (HYPER, "--pheno", "bp", "--skip-chr", "X", "--perms", 10_000),
        ),
        ("Two-locus scan of b6btbr", 2, (DATA / "qtl" / "b6btbr.zip", "--pheno", "log10_insulin_10wk")),
    ):
        command("qtl", "scan2", HYPER, "--pheno", "bp", "--chr", "1,2", "--perms", 1)
        seconds, peak = command("qtl", "scan2", *arguments)
        print(f"{what}: {seconds:.3g} s, {peak:.2f} GB (limit {limit})", flush=True)


def scaling():
    with tempfile.TemporaryDirectory() as folder:
        table, prepared = Path(folder, "cross.csv"), Path(folder, "cross.h5")
        for markers in (100, 5000, 50_000):  # the first warms the cache
            genetic_map = {str(i + 1): np.linspace(0, 80, markers // 20).round(4) for i in range(20)}
            qtl.simulate(
                "f2", 2000, genetic_map=genetic_map, loci=[qtl.Locus("3", 40, 0.3)], missing=0.01, seed=1
            ).to_csv(table)
            costs = (
                command("qtl", "prepare", table, "--out", prepared),
                command("qtl", "scan", prepared, "--pheno", "y"),
            )
            text = ", ".join(
                f"{step} {seconds:.3g} s and {peak:.2f} GB"
                for step, (seconds, peak) in zip(("prepare", "scan"), costs, strict=True)
            )
            print(f"F2 of 2,000 by {markers:,} markers: {text} (limit 4 GB)", flush=True)


def compiling():
    for arguments in (
        ("scan", "--perms", 100),
        ("scan2", "--chr", "1,4", "--perms", 32),
        ("search", "--loci", 2),
    ):
        line = "qtl", arguments[0], HYPER, "--pheno", "bp", *arguments[1:]
        cold, _, warm = command(*line, cold=True)[0], command(*line), command(*line)[0]
        print(f"qtl {arguments[0]}: first run {cold:.0f} s, later runs {warm:.2g} s", flush=True)


if __name__ == "__main__":
    logging.disable()
    cases = (
        pair_permutations,
        single_permutations,
        probabilities,
        evaluation,
        certification,
        selection,
        many_traits,
        many_pair_scans,
        many_searches,
        memory,
        scaling,
        compiling,
    )
    run_cases({case.__name__: case for case in cases})
