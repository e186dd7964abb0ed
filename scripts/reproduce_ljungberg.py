"""The experiment of Ljungberg et al. (2010): Tables 2 to 6 beside ours, on 115 sets simulated as in its appendix.

Backcrosses are fitted with all pairwise interactions, and intercrosses with none. A set's reference
optimum is the lowest residual sum of squares among: branch and bound on the 1 cM grid, every method
that was run, and SciPy's Powell descent on an exact NumPy fit from the best of those and from the
planted loci. Where branch and bound ends, the grid's optimum is proved; otherwise the reference is
only the best known. Exits non-zero unless D-QN reaches R < 1 on every set, and does so within the
paper's count; and unless the default method, `auto`, reaches R < 1 on every set, if need be on a
finer grid. All methods on all sets take about half an hour.
"""

import argparse
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations
from multiprocessing import get_context

import numpy as np
from scipy.optimize import minimize
from tqdm import tqdm

from scanfit import Run, qtl
from scanfit.qtl.genetics.chromosome import Chromosome

METHODS = {"D": "direct", "D-D": "direct-direct", "D-SD": "direct-sd", "D-QN": "direct-qn"}
SETS = {"bc": 12, "f2": 11}  # for each of d = 2 to 6
GAMMA = 2e-4
FINE_STEP = 0.25
FINER = f"auto, then {FINE_STEP} cM"
EVALUATIONS = {
    "bc": {
        "D": (2409, 13501, 126022, 995586, 6650000),
        "D-D": (787, 8571, 59944, 326606, 1618725),
        "D-SD": (601, 4296, 25891, 110433, 418476),
        "D-QN": (530, 3637, 19980, 71113, 236636),
    },
    "f2": {
        "D": (1355, 15010, 124989, 1341120, 6676400),
        "D-D": (1341, 8985, 54572, 486633, 1618411),
        "D-SD": (958, 5445, 24204, 217926, 415408),
        "D-QN": (778, 4035, 17310, 149691, 246884),
    },
}
LOCAL_SHARE = {
    "bc": {
        "D-D": (0.49, 0.75, 0.80, 0.87, 0.89),
        "D-SD": (0.39, 0.40, 0.52, 0.58, 0.60),
        "D-QN": (0.31, 0.40, 0.48, 0.52, 0.52),
    },
    "f2": {
        "D-D": (0.71, 0.79, 0.79, 0.82, 0.89),
        "D-SD": (0.56, 0.66, 0.51, 0.61, 0.60),
        "D-QN": (0.49, 0.54, 0.41, 0.48, 0.52),
    },
}
FORWARD = {"bc": ("51*", "16", "10*", "69*", "8"), "f2": ("0.5", "5", "14", "2*", "23")}


def polished(cross, loci, interacting):
    """The exact residual sum of squares at the end of a descent from (chromosome, position) pairs."""
    parts, y = [Chromosome(cross, name, cross.grid) for name, _ in loci], cross.traits["y"]

    def rss(x):
        if any(
            parts[a].name == parts[b].name and abs(x[a] - x[b]) < 5 - 1e-6 for a, b in combinations(range(len(x)), 2)
        ):
            return y @ y
        scores = [part.scores(part.places_of(np.array([at]))).columns()[0] for part, at in zip(parts, x, strict=True)]
        design = np.vstack([np.ones(len(y)), *scores, *(a * b for a, b in combinations(scores, 2) if interacting)]).T
        return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)

    bounds = [
        (max(at - 8, part.positions_cm[0]), min(at + 8, part.positions_cm[-1]))
        for part, (_, at) in zip(parts, loci, strict=True)
    ]
    return minimize(
        rss, [at for _, at in loci], method="Powell", bounds=bounds, options={"xtol": 1e-2, "ftol": 1e-7}
    ).fun


def run_set(methods, effort, which):
    logging.disable()
    cross_type, d, number = which
    truth = qtl.simulate_benchmark(cross_type, d, seed=100 * d + number)
    search = partial(
        qtl.search,
        truth.cross,
        "y",
        loci=d,
        interactions="pairs" if cross_type == "bc" else "none",
        run=Run(threads=1),
    )
    results = {name: search(method=METHODS[name]) for name in methods}
    results |= {"forward": search(method="forward"), "auto": search(effort=effort)}
    best = min(results.values(), key=lambda result: result.rss)
    starts = (
        list(zip(best.chromosomes, best.positions_cm, strict=True)),
        [(locus.chromosome, locus.position_cm) for locus in truth.loci],
    )
    reference = min(best.rss, *(polished(truth.cross, start, cross_type == "bc") for start in starts))
    # `auto` keeps to the grid, whose best model can itself be further than R = 1 from the best between its points.
    accurate = results["auto"].rss < reference * (1 + GAMMA)
    results[FINER] = results["auto"] if accurate else search(effort=effort, grid=qtl.Grid(step=FINE_STEP))
    return which, {
        name: {
            "R": (result.rss / reference - 1) / GAMMA,
            "evaluations": result.evaluations,
            "found_after": result.found_after,
            "local": result.local_evaluations / result.evaluations,
            "wrong_box": sorted(result.chromosomes) != sorted(best.chromosomes),
            "certified": result.certified,
            "gap": result.upper_bound - result.lod,
        }
        for name, result in results.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loci", type=int, nargs="+", choices=range(2, 7), default=range(2, 7))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--effort", type=float, help="for `auto`, about seconds a set; by default its own")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    methods = [name for name in METHODS if name in (*options.methods, "D-QN")]
    sets = [(kind, d, number) for d in options.loci for kind, count in SETS.items() for number in range(count)]
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        outcomes = dict(tqdm(pool.map(partial(run_set, methods, options.effort), sets), total=len(sets), disable=None))

    def table(title, names, cell):
        print(
            f"\n{title}\n\n| Cross | Method | "
            + " | ".join(f"d = {d}" for d in options.loci)
            + " |\n"
            + "| --- " * (len(options.loci) + 2)
            + "|"
        )
        for kind in SETS:
            for name in names:
                cells = (
                    cell(kind, name, d - 2, [outcomes[kind, d, number][name] for number in range(SETS[kind])])
                    for d in options.loci
                )
                print(f"| {kind} | {name} | {' | '.join(cells)} |")

    def most(key, rows):
        return max(row[key] for row in rows)

    table(
        "Tables 2 and 3: most evaluations until the search stops, ours / the paper's",
        methods,
        lambda kind, name, i, rows: f"{most('evaluations', rows):,} / {EVALUATIONS[kind][name][i]:,}",
    )
    table(
        "Most evaluations until the last improvement",
        methods,
        lambda kind, name, i, rows: f"{most('found_after', rows):,}",
    )
    table(
        "Sets with R < 1, and the largest R",
        [*methods, "auto", FINER],
        lambda kind, name, i, rows: f"{sum(row['R'] < 1 for row in rows)} of {len(rows)}, {most('R', rows):.2f}",
    )
    table(
        "Tables 4 and 5: share of evaluations in the local phase, ours / the paper's",
        [name for name in methods if name != "D"],
        lambda kind, name, i, rows: f"{np.mean([row['local'] for row in rows]):.2f} / {LOCAL_SHARE[kind][name][i]:.2f}",
    )
    table(
        "Table 6: forward selection's largest R, ours / the paper's (*: wrong chromosomes)",
        ["forward"],
        lambda kind, name, i, rows: f"{most('R', rows):.1f}{'*' * most('wrong_box', rows)} / {FORWARD[kind][i]}",
    )
    table(
        "Sets certified on the grid, and the median gap in LOD to the upper bound",
        ["auto"],
        lambda kind, name, i, rows: (
            f"{sum(row['certified'] for row in rows)} of {len(rows)}, {np.median([row['gap'] for row in rows]):.1f}"
        ),
    )
    rows = [(outcome["D-QN"], EVALUATIONS[kind]["D-QN"][d - 2]) for (kind, d, _), outcome in outcomes.items()]
    accurate = sum(row["R"] < 1 for row, _ in rows)
    in_time, stopped = (
        sum(row["R"] < 1 and row[key] <= limit for row, limit in rows) for key in ("found_after", "evaluations")
    )
    print(
        f"\nD-QN on {len(rows)} sets: R < 1 on {accurate}; reached within the paper's count on {in_time}; also "
        f"stopped within it on {stopped}."
    )
    by_default, finer = (sum(outcome[name]["R"] < 1 for outcome in outcomes.values()) for name in ("auto", FINER))
    print(f"auto: R < 1 on {by_default}; on {finer} if those that miss get a grid of {FINE_STEP} cM.")
    sys.exit(int(min(in_time, finer) < len(rows)))


if __name__ == "__main__":
    main()
