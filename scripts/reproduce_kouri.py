"""Calibration on many simulated plates, beside the errors of the one plate in Table 1 of Kouri (2008)."""

import logging

import numpy as np

from scanfit import assay

TRUTH = np.array([1.95, 0.94, 0.92, 9000, 11000, 2.3e10, 2.5e10])
THESIS = np.array([0.356, 0.505, 0.0071, 1.291, 1.904, 11.4, 11.3])  # per cent
SEEDS = 100

if __name__ == "__main__":
    logging.disable()
    fits = []
    for seed in range(SEEDS):
        plate = assay.simulate(design="plate", seed=seed).to_dict()["data"]
        fits.append(assay.calibrate(plate, ("X", "Y")))
    errors = 100 * np.abs(np.array([fit.values[:7] for fit in fits]) / TRUTH - 1)
    print(f"{sum(fit.converged for fit in fits)} of {SEEDS} converged\n")
    print("| Parameter | Table 1's error | Our median | Our worst | Plates within Table 1's |\n" + "| --- " * 5 + "|")
    for name, thesis, own in zip(fits[0].names, THESIS, errors.T, strict=False):
        print(f"| {name} | {thesis:g}% | {np.median(own):.2g}% | {own.max():.2g}% | {np.mean(own <= thesis):.0%} |")
