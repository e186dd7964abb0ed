"""Table 3.5 of Carlquist (2019) for many seeds, five copies of the model at once, and the bootstrap's coverage."""

import logging
import re
import sys
import tomllib
from pathlib import Path

import numpy as np

from scanfit import ode

BONNY = Path(__file__).resolve().parents[1] / "data" / "bonny.toml"
TABLE = {1: 4.528e-4, 2: 1.140e-4, 3: 5.182e-5, 4: 2.949e-5}


def copies(count):
    base = tomllib.loads(BONNY.read_text())
    pattern = rf"\b({'|'.join([*base['equations'], *base['parameters']])})\b"
    problem = {"data": base["data"] | {"file": BONNY.with_suffix(".csv")}, "constants": base["constants"]}
    for section in ("equations", "parameters", "states"):
        problem[section] = {
            f"{name}_{copy}": re.sub(pattern, rf"\1_{copy}", value) if isinstance(value, str) else value
            for copy in range(count)
            for name, value in base[section].items()
        }
    problem["observables"] = {
        f"{name}_{copy}": {"formula": re.sub(pattern, rf"\1_{copy}", text), "column": name}
        for copy in range(count)
        for name, text in base["observables"].items()
    }
    return problem


def coverage(repeats):
    problem = {
        "equations": {"x": "a*x - b*x*y", "y": "d*x*y - c*y"},
        "parameters": {name: {"min": 0} for name in "abcd"},
    }
    truth, covered = {"a": 0.5, "b": 0.025, "c": 0.9, "d": 0.027, "x": 35, "y": 4}, []
    for seed in range(repeats):
        data = ode.simulate(problem, truth, times=np.arange(21.0), noise=2, seed=seed).to_dict()["data"]
        low, high = ode.fit(
            problem, data, scheme="simpson", refine=2, search=ode.Search(niches=7), bootstrap=200, seed=seed
        ).intervals.T
        covered.append((low <= list(truth.values())) & (high >= list(truth.values())))
    return np.mean(covered)


if __name__ == "__main__":
    logging.disable()
    missed = 0
    for refine, expected in TABLE.items():
        misfits = np.array(
            [ode.fit(BONNY, scheme="backward-euler", refine=refine, seed=seed).misfit for seed in range(20)]
        )
        missed += (wrong := int(np.sum(~(np.abs(misfits / expected - 1) < 0.003))))
        print(
            f"Refinement {refine}: thesis {expected:.3e}, ours at worst {misfits.max():.4e}; {20 - wrong} of 20 seeds",
            flush=True,
        )
    misfit = ode.fit(copies(5), scheme="backward-euler", seed=0).misfit
    print(f"Five copies, 15 states and 40 parameters: {misfit:.4e}", flush=True)
    print(f"95% bootstrap intervals on 100 noisy Lotka-Volterra series cover {coverage(100):.1%}")
    sys.exit(bool(missed) or not abs(misfit / TABLE[1] - 1) < 0.003)
