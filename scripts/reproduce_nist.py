"""Every method on NIST's 27 nonlinear regression problems, from both starts and from none.

Usage: python scripts/reproduce_nist.py FOLDER
"""

import logging
import sys
from pathlib import Path

from scanfit import curve
from scanfit.curve.options import METHODS

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import nist

if len(sys.argv) != 2:
    sys.exit(__doc__)
logging.disable()
problems = [nist.read(path) for path in sorted(Path(sys.argv[1]).glob("*.dat"))]
print("| Method | 6 digits | Miss, and says so | Converged elsewhere |\n| --- | --- | --- | --- |")
for method in METHODS:
    right, honest, elsewhere = 0, 0, []
    for problem in problems:
        for number, start in enumerate(problem.starts, 1):
            result = curve.fit(problem.data, problem.formula, solver=curve.Solver(start=start, method=method))
            if not result.converged:
                honest += 1
            elif nist.digits(result.values, problem.values) >= 6:
                right += 1
            else:
                elsewhere.append(f"{problem.name} from start {number}")
    print(f"| {method} | {right} | {honest} | {', '.join(elsewhere) or 'none'} |")
missed = []
for problem in problems:
    certified = curve.Solver(start=dict(zip(problem.starts[0], problem.values, strict=True)))
    found, best = (curve.fit(problem.data, problem.formula, solver=solver).deviance for solver in (None, certified))
    if not found <= best * (1 + 1e-6) + 1e-20:
        missed.append(problem.name)
print(
    f"\nWith no start, the certified sum of squares is reached on {len(problems) - len(missed)}; not on: "
    f"{', '.join(missed) or 'none'}."
)
