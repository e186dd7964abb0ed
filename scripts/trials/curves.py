"""Fits with no start, beside SciPy started at the planted truth.

A fit is worse if its sum of squares is above SciPy's by more than 1 part in 10,000. It says so if it has
not converged, or has a warning. Units run from 1e-16 to 1e12, and curves from 8 to 50,000 points.
"""

import argparse
import logging
import time
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from curve_families import FAMILIES, OTHER_FAMILIES, Dice, Family
from scipy.optimize import least_squares

from scanfit import InputError, Run, curve

WORSE = 1e-4
MOST_POINTS, USUAL_POINTS, LONG_SHARE = 50_000, 300, 0.1
NUMPY = {"max": np.maximum, "pi": np.pi} | {name: getattr(np, name) for name in "exp log sqrt sin cos tanh".split()}  # noqa: SIM905


class Problem(NamedTuple):
    family: Family
    x: np.ndarray
    y: np.ndarray
    truth: dict[str, float]
    origin: float
    x_unit: float


class Outcome(NamedTuple):
    worse: bool
    says_so: bool
    converged: bool
    excess: float  # of the sum of squares over SciPy's, relatively
    seconds: float


def evaluate(formula, x, values):
    with np.errstate(all="ignore"):
        return eval(formula.replace("^", "**"), NUMPY | values | {"x": x})


def plant(family, rng, most_points=MOST_POINTS):
    u = Dice(rng)
    long = rng.random() < LONG_SHARE and most_points > USUAL_POINTS
    n = round(u.log(USUAL_POINTS, most_points) if long else u.log(family.fewest, USUAL_POINTS))
    x_unit, y_unit = (10 ** u(-16, 12) if rng.random() < 0.7 else u.log(0.1, 100) for _ in range(2))
    origin = x_unit * u.log(0.3, family.farthest) if family.farthest and rng.random() < 0.5 else 0.0
    steps = np.linspace(0, 1, n) if rng.random() < 0.6 else (np.arange(n) + rng.random(n)) / n
    if family.layout == "doses":
        steps = 10 ** (4 * steps - 4)
        steps[0] *= rng.integers(2)  # a control
    elif family.layout == "positive":
        steps = 0.03 + steps
    x = origin + x_unit * (rng.permutation(steps) if rng.random() < 0.2 else steps)
    truth = family.truth(u, x_unit, y_unit, origin)
    clean = evaluate(family.formula, x, truth)
    return Problem(family, x, clean + rng.normal(0, np.ptp(clean) * u.log(0.002, 0.08), n), truth, origin, x_unit)


def peer(problem):
    """SciPy's least sum of squares, in variables that the truth scales to about 1."""
    truth, size = np.array(list(problem.truth.values())), np.ptp(problem.y)

    def residuals(values):
        named = dict(zip(problem.truth, values, strict=True))
        return np.nan_to_num((evaluate(problem.family.formula, problem.x, named) - problem.y) / size, nan=1e6)

    at_truth = residuals(truth)
    nudges = np.diag(1e-9 * truth)
    scales = np.array(
        [
            1e-9 * value / np.abs(residuals(truth + nudge) - at_truth).max()
            for value, nudge in zip(truth, nudges, strict=True)
        ]
    )
    scales = np.where(np.isfinite(scales), scales, truth)
    found = least_squares(
        lambda z: residuals(truth + z * scales), 0 * truth, "3-point", method="lm", ftol=1e-12, xtol=1e-12
    )
    return min(2 * found.cost, at_truth @ at_truth) * size**2


def attempt(problem):
    family, start = problem.family, time.process_time()
    try:
        result = curve.fit(
            {"x": problem.x, "y": problem.y}, f"y ~ {family.model or family.formula}", run=Run(threads=1)
        )
    except InputError:
        return Outcome(worse=True, says_so=True, converged=False, excess=np.inf, seconds=0.0)
    seconds = time.process_time() - start
    with np.errstate(all="ignore"):
        formula = result.model.partition("~")[2].strip()  # the product's own sum of squares is not taken on trust
        excess = np.sum((evaluate(formula, problem.x, result.parameters) - problem.y) ** 2) / peer(problem) - 1
    says_so = not result.converged or any(note.startswith("Warning") for note in result.notes)
    return Outcome(
        worse=not excess <= WORSE, says_so=says_so, converged=result.converged, excess=float(excess), seconds=seconds
    )


def trial(families, count, seed, most_points=MOST_POINTS):
    """Each problem's family, its number, the problem and its outcome."""
    names = list(families)
    for number in range(count):
        name = names[number % len(names)]
        problem = plant(families[name], np.random.default_rng([seed, number]), most_points)
        yield name, number, problem, attempt(problem)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--others", action="store_true", help="the families on which nothing was tuned")
    parser.add_argument("--list", action="store_true", help="print each fit that is worse or has a warning")
    options = parser.parse_args()
    logging.disable()
    tallies, times = defaultdict(Counter), defaultdict(list)
    for name, number, problem, outcome in trial(
        OTHER_FAMILIES if options.others else FAMILIES, options.count, options.seed
    ):
        for key in (name, "all"):
            tallies[key].update(
                problems=1,
                worse=outcome.worse,
                silent=outcome.worse and not outcome.says_so,
                doubted=outcome.says_so and not outcome.worse,
            )
            times[key].append(outcome.seconds)
        if options.list and (outcome.worse or outcome.says_so):
            print(f"{name} {number}: {len(problem.x)} points, origin {problem.origin / problem.x_unit:.2g}, {outcome}")
    print("| Family | Problems | Worse | Worse in silence | As good, but doubted | Median ms |\n" + "| --- " * 6 + "|")
    for name in sorted(tallies, key=lambda name: name == "all"):
        counts = " | ".join(str(tallies[name][key]) for key in ("problems", "worse", "silent", "doubted"))
        print(f"| {name} | {counts} | {1e3 * np.median(times[name]):.0f} |")


if __name__ == "__main__":
    main()
