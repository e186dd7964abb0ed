"""Random starts of pyPESTO with AMICI and Fides on one core, for `petab.py`. It prints one line of JSON.

Run it with `python -P`, or that file would hide the library of the same name.
"""

import argparse
import json
import logging
import os
import time
from pathlib import Path

import numpy as np
import pypesto.optimize
import pypesto.petab


def cpu_seconds() -> float:
    """With those of the C++ compiler."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path)
    parser.add_argument("build", type=Path, help="a folder for the compiled model")
    parser.add_argument("budget", type=float, help="seconds of CPU, after which no start is begun")
    parser.add_argument("start_limit", type=float, help="seconds of wall time for one start")
    options = parser.parse_args()
    logging.disable(logging.ERROR)
    before = cpu_seconds()
    importer = pypesto.petab.PetabImporter.from_yaml(
        str(options.problem), output_folder=str(options.build), model_name=options.build.name
    )
    problem = importer.create_problem()
    compiling = cpu_seconds() - before
    optimizer = pypesto.optimize.FidesOptimizer(options={"maxtime": options.start_limit}, verbose=logging.CRITICAL)
    np.random.seed(1)
    ends = []
    cpu, wall = time.process_time(), time.perf_counter()
    while time.process_time() - cpu < options.budget:
        result = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False, filename=None)
        ends.append(float(result.optimize_result.fval[0]))
    times = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
    print(json.dumps({"compiling": compiling, **times, "ends": ends}))


if __name__ == "__main__":
    main()
