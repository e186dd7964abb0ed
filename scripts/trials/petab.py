"""PEtab's own test suite, and the published problems of its benchmark collection.

    suite    every case of versions 1 and 2, within its own tolerances
    nominal  the likelihood of each published problem at its nominal values
    fits     each published problem from its bounds, on a copy without the nominal values of what is estimated

The fits are noted in a file as they end, and a second run goes on from there.
"""

import argparse
import csv
import json
import logging
import math
import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import yaml

from scanfit import InputError, Run, ode
from scanfit.ode.searching.optima import Optima

DATA = Path(os.environ.get("SCANFIT_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")) / "ode"
# At the nominal values, without priors: by AMICI 1.0.1, or from the collection's table of simulated values.
NLLH = {
    "Boehm": 138.2220,
    "Crauste": 190.964,
    "Bruno": -46.6882,
    "Armistead": -301.9162,
    "Sneyd": -319.7918,
    "Blasi": -642.827,
    "Liu": 723.3575,  # from the table: AMICI gives the control the virus too, and 918.7366
    "Elowitz": -63.2028,
    "Borghans": -83.3237,
    "Fujita": -53.0838,
    "Brannmark": 141.8889,
    "Schwen": 943.9993,
    "Bachmann": -418.4057,
}
AGREES, REACHED = 0.01, 0.1


class Settings(NamedTuple):
    time_limit: float | None
    cpu_limit: float | None
    until_reached: bool
    threads: int


def published(name: str) -> Path:
    (folder,) = (DATA / "petab").glob(f"{name}_*")
    return folder / f"{folder.name}.yaml"


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def blinded(name: str, scratch: Path) -> Path:
    """A copy of the problem that cannot give a fit its answer."""
    problem = published(name)
    folder = shutil.copytree(problem.parent, scratch / name, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    table = folder / yaml.safe_load(problem.read_text())["parameter_file"]
    rows = [row | {"nominalValue": ""} if row["estimate"] == "1" else row for row in rows_of(table)]
    with table.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter="\t")
        writer.writeheader()
        writer.writerows(rows)
    return folder / problem.name


def faults_of_case(folder: Path, scratch: Path) -> list[str]:
    problem = folder / f"_{folder.name}.yaml"
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    result = ode.evaluate(problem)
    ode.write_petab(problem, None, scratch)
    ours = [float(row["simulation"]) for row in rows_of(scratch / "simulations.tsv")]
    theirs = [float(row["simulation"]) for name in solution["simulation_files"] for row in rows_of(folder / name)]
    gaps = {
        "llh": (abs(result.nllh + solution["llh"]), solution["tol_llh"]),
        "chi2": (abs(result.chi2 - solution["chi2"]), solution["tol_chi2"]),
        "simulations": (np.abs(np.subtract(ours, theirs)).max(), solution["tol_simulations"]),
    }
    if "log_prior" in solution:  # a uniform prior is a pair of bounds to us, and has no cost
        curved = [row for row in rows_of(folder / "_parameters.tsv") if row["priorDistribution"] not in ("", "uniform")]
        expected = sum(solution["log_prior"][row["parameterId"]] for row in curved)
        gaps["priors"] = (abs(result.prior_cost + expected), solution["tol_llh"])
    return [f"{what} off by {gap:.3g}" for what, (gap, allowed) in gaps.items() if not gap <= allowed]


def suite(options: argparse.Namespace, scratch: Path) -> bool:
    passed = True
    for version in sorted((DATA / "petab_suite").iterdir()):
        cases = [case for case in sorted(version.iterdir()) if not options.names or case.name in options.names]
        right = 0
        for case in cases:
            try:
                faults = faults_of_case(case, scratch)
            except InputError as error:
                faults = [f"refused: {error}"]
            right += not faults
            if faults:
                print(f"{version.name} {case.name}: {'; '.join(faults)}", flush=True)
        print(f"{version.name}: {right} of {len(cases)} within their tolerances", flush=True)
        passed &= right == len(cases)
    return passed


def nominal(options: argparse.Namespace, scratch: Path) -> bool:
    gaps = []
    for name in options.names or NLLH:
        start = time.process_time()
        result = ode.evaluate(published(name))
        gaps.append(abs(result.nllh - NLLH[name]))
        verdict = "" if gaps[-1] <= AGREES else "  WRONG"
        seconds = time.process_time() - start
        print(f"{name:10} {result.nllh:10.4f} for {NLLH[name]:10.4f}, {seconds:4.1f} s of CPU{verdict}", *result.notes)
    return all(gap <= AGREES for gap in gaps)


class Stopped(BaseException):
    """Ends a fit that need go no further."""


@contextmanager
def watching(target: float, cpu_limit: float | None, stop: bool) -> Iterator[dict[str, float]]:
    """Notes the seconds of CPU from the start of the search until its best objective is at the target.

    With `stop`, the fit ends there, or at the limit. Without, the limit interrupts it as Ctrl-C would.
    """
    times: dict[str, float] = {}

    def note(optima: Optima, name: str, value: Any) -> None:
        object.__setattr__(optima, name, value)
        times.setdefault("start", time.process_time())
        if name == "best" and value is not None and value.objective <= target + REACHED:
            times.setdefault("to_optimum", time.process_time() - times["start"])
            if stop:
                raise Stopped

    def at_limit(*_: Any) -> None:
        raise Stopped if stop else KeyboardInterrupt

    if cpu_limit:
        signal.signal(signal.SIGPROF, at_limit)
        signal.setitimer(signal.ITIMER_PROF, cpu_limit)
    try:
        with mock.patch.object(Optima, "__setattr__", note, create=True):
            yield times
    finally:
        if cpu_limit:
            signal.setitimer(signal.ITIMER_PROF, 0)


def compile_for(problem: Path) -> float:
    """The seconds of CPU until a search has its first fit. What only the niches need is compiled later."""
    settings = Settings(time_limit=None, cpu_limit=None, until_reached=True, threads=1)
    return one_fit(problem, 0, math.inf, settings)["cpu"]


def one_fit(problem: Path, seed: int, target: float, settings: Settings) -> dict[str, Any]:
    """`target` is an objective, with the priors. A fit that is stopped there has no `nllh`."""
    cpu, wall = time.process_time(), time.perf_counter()
    search = ode.Search(time_limit=settings.time_limit)
    with watching(target, settings.cpu_limit, settings.until_reached) as times:
        try:
            result = ode.fit(problem, search=search, seed=seed, run=Run(threads=settings.threads))
        except Stopped:
            result = None
        except KeyboardInterrupt as interruption:
            if time.process_time() - cpu < (settings.cpu_limit or math.inf) - 1:
                raise
            result = getattr(interruption, "result", None)
    row = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall, "to_optimum": times.get("to_optimum")}
    if result is not None:
        found = ode.evaluate(problem, result.parameters)
        row |= {"nllh": found.nllh, "objective": objective_of(found), "converged": result.converged}
    return row


def objective_of(evaluation: ode.EvaluationResult) -> float:
    return evaluation.nllh + (evaluation.prior_cost or 0)


def described(row: dict[str, Any]) -> str:
    parts = [f"{row['wall']:.1f} s, {row['cpu']:.1f} s of CPU"]
    if "nllh" in row:
        gaps = f"{row['nllh'] - NLLH[row['problem']]:+.3f} from the nominal value"
        gaps += f" ({row['objective'] - row['target']:+.3f} with the priors)" if row["objective"] != row["nllh"] else ""
        parts += [gaps, "converged" if row["converged"] else "not converged"]
    parts.append("never there" if row["to_optimum"] is None else f"there after {row['to_optimum']:.2f} s of CPU")
    return f"{row['problem']:10} seed {row['seed']}: {'; '.join(parts)}"


def fits(options: argparse.Namespace, scratch: Path) -> bool:
    settings = Settings(**{name: getattr(options, name) for name in Settings._fields})
    lines = options.record.read_text().splitlines() if options.record.exists() else []
    done = {(row["problem"], row["seed"], Settings(*row["settings"])): row for row in map(json.loads, lines)}
    problems = {name: blinded(name, scratch) for name in options.names or NLLH}
    reached = dict.fromkeys(problems, 0)
    compiled = set()
    for seed in options.seeds:
        for name, problem in problems.items():
            if (row := done.get((name, seed, settings))) is None:
                if name not in compiled:
                    compiled.add(name)
                    print(f"{name:10} first run: {compile_for(problem):.1f} s of CPU", flush=True)
                target = objective_of(ode.evaluate(published(name)))
                row = {"problem": name, "seed": seed, "settings": settings, "target": target}
                row |= one_fit(problem, seed, target, settings)
                with options.record.open("a") as file:
                    print(json.dumps(row), file=file)
            reached[name] += row["nllh"] <= NLLH[name] + REACHED if "nllh" in row else row["to_optimum"] is not None
            print(described(row), flush=True)
    needed = math.ceil(2 / 3 * len(options.seeds))
    solved = [name for name, count in reached.items() if count >= needed]
    print(f"Reached for {needed} of {len(options.seeds)} seeds: {len(solved)} of {len(reached)} ({', '.join(solved)})")
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trial", choices=["suite", "nominal", "fits"])
    parser.add_argument("names", nargs="*", help="problems such as Boehm, or cases such as 0007; all by default")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--time-limit", type=float, default=170.0, help="of the search, which leaves time to finish")
    parser.add_argument("--cpu-limit", type=float, help="seconds of CPU for a fit, for a machine that is not idle")
    parser.add_argument("--until-reached", action="store_true", help="end each fit once it has the nominal value")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--record", type=Path, default=Path("petab-fits.jsonl"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        passed = {"suite": suite, "nominal": nominal, "fits": fits}[options.trial](options, Path(scratch))
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    sys.path.remove(str(Path(__file__).resolve().parent))  # or this file would hide the library of the same name
    main()
