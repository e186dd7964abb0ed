"""Scan every trait of a cross, and choose a model of several loci for each one that has a significant peak."""

from pathlib import Path

from scanfit import Run, qtl

CROSS, RESULTS = "data/backcross.csv", Path("results")
DESIGN = qtl.Design(covar=[])  # such as ["sex", "age"]
PERMUTATIONS, SEED = 200, 1

RESULTS.mkdir(exist_ok=True)
cross, run = qtl.read_cross(CROSS), Run(progress=True)
scans = qtl.scan_traits(cross, design=DESIGN, perms=PERMUTATIONS, seed=SEED, out=RESULTS / "scans.h5", run=run)
scans.to_csv(RESULTS / "peaks.csv")
for number, trait in enumerate(dict.fromkeys(peak["trait"] for peak in scans.peaks if peak["p"] < 0.05)):
    model = qtl.stepwise(cross, trait, design=DESIGN, max_loci=5, perms=PERMUTATIONS, seed=SEED, run=run)
    model.save(RESULTS / f"model-{number}.h5")
    model.plot(RESULTS / f"model-{number}.png")
    print(model, end="\n\n")
