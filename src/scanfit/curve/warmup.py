"""Tiny runs that between them use every curve kernel and every ready-made model, for `scanfit compile`."""

import numpy as np

from scanfit import curve


def warm_up() -> None:
    x = np.linspace(0.5, 6, 12)
    y = 2 * x / (1 + x) + 0.02 * np.cos(5 * x)
    for name in ("michaelis_menten", "hill", "logistic4", "exponential", "gaussian"):
        curve.fit({"x": x, "y": y}, f"y ~ {name}(x)")
        curve.fit_many({"x": x, "y": np.array([y, 2 * y])}, f"y ~ {name}(x)")
    counts = {"x": x, "y": np.round(10 * y), "plate": np.arange(len(x)) % 2}
    curve.fit(counts, "y ~ a + b*x", noise=curve.Noise(family="poisson"), profile=True)
    curve.fit_many(counts, "y ~ a + b*x", by="plate")
