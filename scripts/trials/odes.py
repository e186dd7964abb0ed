"""How often `ode.fit`, with its defaults and no guesses, is as good as SciPy's least squares started at the truth.

    python scripts/trials/odes.py FOLDER [--first 1000] [--count 200]

Each problem is one of `ode_models`, with its values drawn, its time scaled over eight decades and its amounts over
nine. On every fourth, the homotopy alone and shooting alone run too. Each outcome is a file in the folder, so a run
goes on where it stopped, and several can share the work with `--part`. The data and the reference come from SciPy.
"""

import argparse
import itertools
import json
import logging
import math
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from ode_models import MODELS
from scipy.integrate import odeint
from scipy.optimize import least_squares

from scanfit import InputError, Run, ode

SEARCHES = {
    "default": ode.Search(),
    "homotopy alone": ode.Search(shooting=False),
    "shooting alone": ode.Search(method="shooting"),
}
AS_GOOD = 1.001  # times the reference's misfit


class Planted:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.name = list(MODELS)[seed % len(MODELS)]
        self.model = model = MODELS[self.name]
        self.hours, self.amount = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-3, 6)

        def drawn(least, most):
            return least * (most / least) ** rng.random()

        self.truth = {
            name: drawn(least, most) * self.amount**amounts / self.hours**rates
            for name, (least, most, rates, amounts) in model.parameters.items()
        }
        self.free = [state for state, start in model.initial.items() if isinstance(start, tuple)]
        self.truth |= {state: drawn(*model.initial[state]) * self.amount for state in self.free}
        count = rng.integers(25, 60) if model.family == "oscillator" else rng.integers(12, 30)
        uneven = model.family != "oscillator" and rng.random() < 0.5
        self.times = 10 * self.hours * (np.arange(1, count + 1) / count) ** (1.5 if uneven else 1) * 0.997
        clean = self.predicted(list(self.truth.values()))
        noise = drawn(0.01, 0.08) * rng.standard_normal(clean.shape)
        self.data = clean + noise * (2 if model.logarithmic else np.abs(clean).max(axis=1, keepdims=True))
        sizes = len(clean) * (self.data**2).sum(axis=1, keepdims=True)
        self.roots = 1.0 if model.logarithmic else 1 / np.sqrt(sizes)

    def predicted(self, values):
        model = self.model
        names = dict(zip(self.truth, map(float, values), strict=True))
        x = np.array(
            [names.pop(state) if state in self.free else start * self.amount for state, start in model.initial.items()]
        )
        text = ", ".join(model.equations.values()).replace("^", "**")
        slope = eval(
            f"lambda {', '.join(model.equations)}, t: ({text},)",
            {"sin": math.sin, "step": lambda g: float(g >= 0), **names},
        )
        dosed, doses = model.doses or (None, ())
        doses = [self.hours * dose for dose in doses]
        edges = np.unique([0, *doses, *(names[name] for name in ("lag", "when") if name in names), self.times[-1]])
        states = np.zeros((len(self.times), len(x)))
        for start, stop in itertools.pairwise(edges):
            if start in doses:
                x[list(model.equations).index(dosed)] += self.amount
            own = (self.times > start) & (self.times <= stop)
            inside = start + 1e-12 * self.hours, stop - 1e-12 * self.hours
            found = odeint(
                lambda x, t, inside=inside: slope(*x.tolist(), min(max(t, inside[0]), inside[1])),
                x,
                [start, *self.times[own], stop],
                rtol=1e-10,
                atol=self.amount * (1e-22 if model.logarithmic else 1e-14),
                mxstep=20_000,
            )
            states[own], x = found[1:-1], found[-1]
        columns = dict(zip(model.equations, states.T, strict=True))
        observed = np.array([eval(text, {}, columns) for text in model.observed])
        return np.log10(observed) if model.logarithmic else observed

    def reference(self):
        truth = np.array(list(self.truth.values()))

        def residuals(shifts):
            try:
                misses = (self.predicted(truth * np.exp(shifts - 1)) - self.data) * self.roots
            except (OverflowError, TypeError, ZeroDivisionError):
                return np.full(self.data.size, 1e3)
            return np.nan_to_num(misses.ravel(), nan=1e3, posinf=1e3, neginf=-1e3)

        return 2 * least_squares(residuals, np.ones(len(truth)), diff_step=1e-5, ftol=1e-7, gtol=None, max_nfev=60).cost

    def problem(self):
        model = self.model
        signed = self.name == "FitzHugh and Nagumo"
        states = {
            state: ({} if signed else {"min": 0}) | ({} if state in self.free else {"initial": start * self.amount})
            for state, start in model.initial.items()
        }
        problem = {
            "data": {"initial_time": 0},
            "equations": model.equations,
            "parameters": {name: {"min": 0} for name in model.parameters},
            "states": states,
            "observables": {f"y{j}": f"log10({y})" if model.logarithmic else y for j, y in enumerate(model.observed)},
            "fit": {"weights": "none" if model.logarithmic else "normalised"},
        }
        if model.doses:
            state, times = model.doses
            problem["doses"] = [{"state": state, "amount": self.amount, "at": [self.hours * at for at in times]}]
        return problem, {"t": self.times} | {f"y{j}": column for j, column in enumerate(self.data)}


def remembered(path, compute):
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def outcome(planted, search, seed):
    start = time.process_time()
    try:
        result = ode.fit(*planted.problem(), search=search, seed=seed, run=Run(threads=1))
        misfit, message = float(np.nan_to_num(result.misfit_integrated, nan=np.inf)), result.message
    except InputError as error:
        misfit, message = math.inf, str(error)
    return {"misfit": misfit, "message": message, "seconds": time.process_time() - start}


def run(folder, seeds, ways):
    rows = []
    for seed in seeds:
        planted = Planted(seed)
        reference = remembered(folder / f"{seed} reference.json", planted.reference)
        for way in ways if seed % 4 == 0 else ways[:1]:
            row = remembered(folder / f"{seed} {way}.json", lambda p=planted, w=way, s=seed: outcome(p, SEARCHES[w], s))
            good, converged = row["misfit"] <= AS_GOOD * reference, row["message"] == "Converged."
            rows.append(
                row | {"seed": seed, "way": way, "good": good, "converged": converged, "family": planted.model.family}
            )
            if not (good and converged):
                print(
                    f"{seed} {planted.name}, {way}: {row['misfit'] / reference:.4g} times. {row['message']}", flush=True
                )
    return rows


def summarise(label, rows):
    good = sum(row["good"] for row in rows)
    false = sum(row["converged"] and not row["good"] for row in rows)
    shy = sum(row["good"] and not row["converged"] for row in rows)
    seconds = [row["seconds"] for row in rows]
    print(
        f'{label}: {good} of {len(rows)} as good; {false} worse and "Converged"; {shy} as good but "Not converged"; '
        f"CPU median {np.median(seconds):.2g} s, mean {np.mean(seconds):.2g} s"
    )
    return good >= 0.97 * len(rows) and false <= 0.01 * len(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=1000, help="the first seed; those below 1000 were used in tuning")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--part", default="1/1", help="such as 2/3, for the second of three runs")
    parser.add_argument("--default-only", action="store_true")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    logging.disable()
    warnings.simplefilter("ignore")
    part, parts = map(int, options.part.split("/"))
    ways = list(SEARCHES)[: 1 if options.default_only else None]
    seeds = np.array_split(options.first + np.arange(options.count), parts)[part - 1].tolist()
    rows = run(options.folder, seeds, ways)
    print(dict(Counter(row["family"] for row in rows if row["way"] == "default")))
    passed = summarise("All, default", [row for row in rows if row["way"] == "default"])
    for way in ways if options.count >= 4 else ():
        summarise(f"A quarter, {way}", [row for row in rows if row["way"] == way and row["seed"] % 4 == 0])
    sys.exit(not passed)
