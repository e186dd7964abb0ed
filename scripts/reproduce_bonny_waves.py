"""Tables 3.3 and 3.4 of Carlquist (2019) beside our fits from random starts, and the diagnostics of section 3.7.

Exits with 1 unless our largest error, over the parameters other than wD, is no worse than the thesis's.
"""

import logging
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from bonny_waves import TRUTH, generate

from scanfit import ode

DATA = Path(__file__).resolve().parents[1] / "data"
# In the order of TRUTH; and the largest relative error.
THESIS = {
    "wave": ([0.337, 0.242, 1.68, 2.83e4, 1.36e-3, 1.39e-4, 3.07e-3, 0.172, 2.49, 0.494, 4.84e-3], 0.193),
    "pde": ([0.298, 0.304, 1.83, 2.75e4, 0.0, 1.36e-4, 3.18e-3, 0.159, 2.52, 0.5, 4.85e-3], 0.017),
}


def table(form, data, seed):
    start = time.perf_counter()
    result, (theirs, worst) = ode.fit(DATA / f"bonny_{form}.toml", data, seed=seed), THESIS[form]
    print(f"\n{form}: {result.message} {time.perf_counter() - start:.0f} s, misfit {result.misfit:.2g}")
    print(f"{'':6}{'true':>11}{'thesis':>11}{'ours':>11}")
    for (name, true), other in zip(TRUTH.items(), theirs, strict=True):
        print(f"{name:6}{true:11.4g}{other:11.4g}{result.parameters[name]:11.4g}")
    error = max(abs(result.parameters[name] / true - 1) for name, true in TRUTH.items() if name != "wD")
    print(f"Largest error but for wD: thesis {worst:.1%}, ours {error:.2%}", flush=True)
    return error <= worst


def diagnostics(wave, seed):
    problem, rng = tomllib.loads((DATA / "bonny_wave.toml").read_text()), np.random.default_rng(seed)
    noisy = {name: np.maximum(y + rng.normal(0, 0.05 * np.ptp(y), len(y)), 0) for name, y in wave.items()}
    still = problem | {
        "parameters": problem["parameters"] | {name: {"min": 0, "max": 0} for name in ("Dd", "Dde", "De")}
    }
    print("\nDurbin-Watson of MinD, of MinE, and of the equation for cde as lambda goes to 0")
    for label, model, data, theirs in (
        ("noisy data", problem, noisy | {"z": wave["z"]}, "1.39 2.12 1.43"),
        ("no diffusion", still, wave, "0.52 0.38 0.50"),
    ):
        result = ode.fit(model, data, scheme="trapezoid", seed=seed)
        ours = " ".join(f"{value:.2f}" for value in [*result.durbin_watson, result.path.durbin_watson[1]])
        print(f"{label:13} thesis {theirs}, ours {ours}")


if __name__ == "__main__":
    logging.disable()
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    wave, speed, emergence = generate()
    print(f"The wave's speed is {speed:.3f} um/s; the thesis has -1.15.")
    passed = [table("wave", wave, seed), table("pde", emergence, seed)]
    diagnostics(wave, seed)
    sys.exit(not all(passed))
