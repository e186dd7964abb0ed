"""Fit a dose-response curve to each compound of a screen, and list the most potent."""

from pathlib import Path

import numpy as np

from scanfit import curve

RESULTS = Path("results")
# A simulated screen. Put the path of your own table here, with the columns compound, dose and response.
rng, dose = np.random.default_rng(1), np.geomspace(0.01, 100, 12)
response = 100 / (1 + rng.lognormal(0, 1, (500, 1)) / dose) + rng.normal(0, 3, (500, 12))
TABLE = {"compound": np.arange(500).repeat(12), "dose": np.tile(dose, 500), "response": response.ravel()}

RESULTS.mkdir(exist_ok=True)
fits = curve.fit_many(TABLE, "response ~ logistic4(dose)", by="compound")
fits.to_csv(RESULTS / "curves.csv")
ec50, error = (table[:, fits.names.index("ec50")] for table in (fits.values, fits.errors))
sound = np.flatnonzero(fits.converged & (error < 0.5 * ec50))
for row in sound[np.argsort(ec50[sound])[:10]]:
    print(f"Compound {fits.groups[row, 0]}: EC50 {ec50[row]:.3g} +- {error[row]:.2g}")
