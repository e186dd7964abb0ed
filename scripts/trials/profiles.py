"""How often 95% profile-likelihood intervals of `ode fit` hold the planted value.

    python scripts/trials/profiles.py [--count 200] [--seed 2026]

Each design is fitted to `count` sets of data. The data come from closed forms and NumPy's generators, so they share
nothing with the product. Wald's interval, the value give or take 1.96 errors, is counted beside the profile's.
"""

import argparse
import logging
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scanfit import Run, ode


class Design(NamedTuple):
    problem: dict
    truth: dict[str, float]
    times: np.ndarray
    measure: Callable[[np.ndarray, np.random.Generator], np.ndarray]


def absorbed(t, ka=1.2, ke=0.2):
    return 10 * ka / (ka - ke) * (np.exp(-ke * np.maximum(t, 0)) - np.exp(-ka * np.maximum(t, 0)))


def logistic(t, r=0.7, capacity=200, start=4):
    return capacity / (1 + (capacity / start - 1) * np.exp(-r * t))


def positive(*names):
    return {name: {"min": 0} for name in names}


def chain(noise, **more):
    equations = {"a": "-ka*a", "y": "ka*a - ke*y"}
    sections = {"parameters": positive("ka", "ke"), "states": {"a": 10, "y": 0}, "fit": noise}
    return {"data": {"initial_time": 0}, "equations": equations} | sections | more


def growth(noise):
    return {
        "equations": {"y": "r*y*(1 - y/K)"},
        "parameters": positive("r", "K"),
        "states": {"y": {"min": 0}},
        "fit": noise,
    }


RATES, GROWTH = {"ka": 1.2, "ke": 0.2}, {"r": 0.7, "K": 200, "y(0)": 4}
FEW, MANY, DAYS = np.array([0.5, 1, 2, 4, 6, 9, 12]), np.linspace(0.4, 12, 24), np.linspace(0, 12, 25)
DESIGNS = {
    "least squares, 7 points": Design(chain({}), RATES, FEW, lambda t, rng: rng.normal(absorbed(t), 0.8)),
    "known sigma, 7 points": Design(chain({"sigma": 1.2}), RATES, FEW, lambda t, rng: rng.normal(absorbed(t), 1.2)),
    "log-normal, fitted sigma": Design(
        chain({"noise": "log-normal"}),
        RATES | {"sigma_y": 0.25},
        MANY,
        lambda t, rng: absorbed(t) * rng.lognormal(0, 0.25, len(t)),
    ),
    "Laplace, fitted sigma": Design(
        chain({"noise": "laplace"}), RATES | {"sigma_y": 0.4}, MANY, lambda t, rng: rng.laplace(absorbed(t), 0.4)
    ),
    "two doses with a lag, sigma in proportion": Design(
        chain(
            {"sigma": "0.1 + cv*y"},
            parameters=positive("ka", "ke", "cv") | {"lag": {"min": 0, "max": 2}},
            states={"a": 0, "y": 0},
            doses={"state": "a", "amount": 10, "at": [0, 6], "lag": "lag"},
        ),
        RATES | {"cv": 0.08, "lag": 0.6},
        MANY,
        lambda t, rng: rng.normal(y := absorbed(t - 0.6) + absorbed(t - 6.6), 0.1 + 0.08 * y),
    ),
    "Poisson": Design(growth({"noise": "poisson"}), GROWTH, DAYS[:17], lambda t, rng: rng.poisson(logistic(t))),
    "negative binomial": Design(
        growth({"noise": "negative-binomial"}),
        GROWTH | {"sigma_y": 0.3},
        DAYS,
        lambda t, rng: rng.negative_binomial(0.3**-2, 1 / (1 + 0.3**2 * logistic(t))),
    ),
}
OF_NOISE = ("sigma_y", "cv")


def trial(design, count, seed, search=None):
    """Counts of intervals, and of those that hold the truth: for the model's values, and for the noise's."""
    tally = Counter()
    for number in range(count):
        data = {"t": design.times, "y": design.measure(design.times, np.random.default_rng([seed, number]))}
        fit = ode.fit(design.problem, data, search=search, profile=True, seed=number, run=Run(threads=1))
        tally.update(unconverged=not fit.converged, open=fit.profiles.open.sum(), lost=fit.profiles.lost.sum())
        for name, value, error, (low, high) in zip(fit.names, fit.values, fit.errors, fit.intervals, strict=True):
            truth = design.truth[name]
            if name in OF_NOISE:
                tally.update(of_noise=1, noise_held=low <= truth <= high)
            else:
                tally.update(intervals=1, held=low <= truth <= high, wald=abs(value - truth) <= 1.96 * error)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    logging.disable()
    print("| Design | Intervals | Profile | Wald | Of the noise | Open ends | Lost ends | Not converged |")
    print("| --- " * 8 + "|")

    def row(name, tally):
        shares = [tally["held"] / tally["intervals"], tally["wald"] / tally["intervals"]]
        noise = f"{tally['noise_held'] / tally['of_noise']:.1%}" if tally["of_noise"] else ""
        cells = [tally["intervals"], *(f"{share:.1%}" for share in shares), noise]
        cells += [tally[key] for key in ("open", "lost", "unconverged")]
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)

    total = Counter()
    for name, design in DESIGNS.items():
        row(name, tally := trial(design, options.count, options.seed))
        total += tally
    row("all", total)


if __name__ == "__main__":
    main()
