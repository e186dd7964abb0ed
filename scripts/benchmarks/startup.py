"""How long a user waits for a small job, as a whole process: with an empty cache, and with a full one.

The peer is the release e261071, which is taken from git.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from harness import DATA, report, run_cases

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "e261071"
HYPER = [DATA / "qtl" / "hyper.csv", "--pheno", "bp"]
COMMANDS = {
    "scan": ["qtl", "scan", *HYPER],
    "search": ["qtl", "search", *HYPER, "--loci", "3"],
    "ode": ["ode", "fit", ROOT / "data" / "bonny.toml", "--seed", "1"],
    "curve": ["curve", "fit", ROOT / "data" / "fahlman_table2.txt", "--model", "y ~ logistic(a + b*x)"],
}
FIRST_RUN_TARGETS = {"search": 2.0, "ode": 2.0}
WARM_REPEATS = 5


def seconds(arguments: list, environment: dict[str, str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def installed_copy(revision: str | None, folder: Path) -> dict[str, str]:
    """The environment of a revision, or of the working tree, with its bytecode made as pip makes it."""
    folder.mkdir()
    packing = ["git", "archive", revision, "src"] if revision else ["tar", "c", "src"]
    archive = subprocess.run(packing, cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return os.environ | {"PYTHONPATH": str(folder / "src"), "SCANFIT_CACHE_DIR": str(folder / "cache")}


def measure(name: str) -> None:
    command = ["-m", "scanfit", *COMMANDS[name]]
    with tempfile.TemporaryDirectory() as scratch:
        ours = installed_copy(None, Path(scratch, "ours"))
        release = installed_copy(RELEASE, Path(scratch, "release"))
        report(f"{name}, first run", seconds(command, ours), seconds(command, release), FIRST_RUN_TARGETS.get(name))
        runs = [(command, ours), (command, release), (["-c", "import numba, h5py"], ours)]
        rounds = [[seconds(*run) for run in runs] for _ in range(WARM_REPEATS)]
    warm, released, bare = map(min, zip(*rounds, strict=True))
    report(f"{name}, later runs", warm, released, note=f"{warm / bare:.2f} times the import of Numba and h5py")


if __name__ == "__main__":
    run_cases({name: partial(measure, name) for name in COMMANDS})
