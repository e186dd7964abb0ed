"""Published PEtab problems beside pyPESTO with AMICI and Fides, on one core each. Needs `pip install ".[bench]"`.

The optimum is the nominal value, or the peer's best if that is lower; within 0.1 counts. The peer's time is its CPU
over its successes. Ours is the CPU until the search holds the optimum, summed over the seeds, over our successes; the
time until a fit ends by itself is in scripts/trials/petab.py. Neither includes reading the problem or compiling,
except for our niches' formulas if they are not in the cache.
Each part is noted in a folder as it ends, and a second run goes on from there.
"""

import argparse
import json
import logging
import os
import resource
import runpy
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

HERE = Path(__file__).resolve().parent
# The others have priors, or in Liu's case are not the same problem to AMICI.
PROBLEMS = ["Bruno", "Armistead", "Blasi", "Sneyd", "Boehm", "Crauste", "Elowitz", "Fujita", "Brannmark", "Borghans"]
TARGET = 10


def noted(path: Path, work: Callable[[], dict]) -> dict:
    if not path.exists():
        path.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def peer_starts(name: str, problem: Path, options: argparse.Namespace) -> dict:
    folder = os.path.dirname(options.peer_python)  # AMICI looks for its build tools on the PATH
    environment = os.environ | {"PATH": folder + os.pathsep + os.environ["PATH"], "OMP_NUM_THREADS": "1"}
    arguments = [problem, options.record.resolve() / name, options.budget, options.start_limit]
    line = [options.peer_python, "-P", HERE / "pypesto_starts.py", *map(str, arguments)]
    done = subprocess.run(line, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def our_fits(problem: Path, optimum: float, trial: dict, options: argparse.Namespace) -> dict:
    settings = trial["Settings"](time_limit=None, cpu_limit=options.budget, until_reached=True, threads=1)
    first = trial["compile_for"](problem)
    fits = [trial["one_fit"](problem, seed, optimum, settings) for seed in options.seeds]
    unit = 1 if sys.platform == "darwin" else 1024
    return {"compiling": first, "fits": fits, "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def ratio_for(name: str, trial: dict, scratch: Path, options: argparse.Namespace) -> float:
    """A lower bound if the peer never succeeds, and 0 if we never do."""
    peer = noted(options.record / f"{name}-peer.json", lambda: peer_starts(name, trial["published"](name), options))
    optimum = min(trial["NLLH"][name], *peer["ends"])
    problem = trial["blinded"](name, scratch)
    ours = noted(options.record / f"{name}-ours.json", lambda: our_fits(problem, optimum, trial, options))
    theirs = sum(end <= optimum + trial["REACHED"] for end in peer["ends"])
    successes = sum(fit["to_optimum"] is not None for fit in ours["fits"])
    spent = sum(fit["cpu"] if fit["to_optimum"] is None else fit["to_optimum"] for fit in ours["fits"])
    ratio = peer["cpu"] / max(theirs, 1) * successes / spent
    print(
        f"{name}: ours {successes} of {len(ours['fits'])} seeds in {spent:.3g} s; peer {theirs} of {len(peer['ends'])} "
        f"starts in {peer['cpu']:.3g} s; ratio {'' if theirs else 'at least '}{ratio:.3g}. First run: ours "
        f"{ours['compiling']:.1f} s, peer {peer['compiling']:.1f} s. Our peak {ours['peak']:.2f} GB.",
        flush=True,
    )
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=PROBLEMS[:7], help=f"any of {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--budget", type=float, default=200.0, help="seconds of CPU for the peer, and for each seed")
    parser.add_argument("--start-limit", type=float, default=30.0, help="seconds for one of the peer's starts")
    parser.add_argument("--peer-python", default=sys.executable, help="if the peer has an environment of its own")
    parser.add_argument("--record", type=Path, default=Path("petab-benchmark"))
    options = parser.parse_args()
    options.record.mkdir(exist_ok=True)
    logging.disable(logging.WARNING)
    trial = runpy.run_path(str(HERE.parent / "trials" / "petab.py"))
    with tempfile.TemporaryDirectory() as scratch:
        ratios = [ratio_for(name, trial, Path(scratch), options) for name in options.names]
    mean = statistics.geometric_mean(ratios) if all(ratios) else 0.0
    verdict = "met" if mean >= TARGET and min(ratios) >= 1 else "MISSED"
    print(f"Geometric mean {mean:.3g}, least {min(ratios):.3g} (targets {TARGET} and 1: {verdict})")


if __name__ == "__main__":
    sys.path.remove(str(HERE))  # or this file would hide the library of the same name
    main()
