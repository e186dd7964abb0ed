"""Fit a differential equation from several seeds. A random search proves nothing, but agreement is good evidence."""

from pathlib import Path

from scanfit import ode

PROBLEM, RESULTS, SEEDS = "data/bonny.toml", Path("results"), range(3)

RESULTS.mkdir(exist_ok=True)
fits = [ode.fit(PROBLEM, search=ode.Search(niches=13), seed=seed) for seed in SEEDS]
for fit in fits:
    print(f"Seed {fit.provenance.seed}: misfit {fit.misfit_integrated:.6g}. {fit.message}")
best = min(fits, key=lambda fit: (not fit.converged, fit.misfit_integrated))
best.save(RESULTS / "fit.h5")
best.plot(RESULTS / "fit.png")
print(best)
