"""What the benchmarks share: timing, peak memory, calls to R, and the table of results."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

DATA = Path(os.environ.get("SCANFIT_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


def best_time(function: Callable[[], object], repeats: int = 3) -> float:
    """The least of several wall times, after one call that warms the caches."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def command(*arguments: object, cold: bool = False) -> tuple[float, float]:
    """The wall time and the peak memory in GB of a `scanfit` command. `cold` gives it an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({"SCANFIT_CACHE_DIR": cache} if cold else {})
        # A child's peak starts at its parent's size, so a small process stands in between.
        probe = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        line = [sys.executable, "-c", probe, sys.executable, "-m", "scanfit", *map(str, arguments), "--quiet"]
        start = time.perf_counter()
        done = subprocess.run(line, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return time.perf_counter() - start, int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9


def report(
    what: str,
    ours: float,
    peer: float,
    target: float | None = None,
    one_thread: float | None = None,
    note: str = "",
) -> None:
    verdict = "" if target is None else f" (target {target:,g}: {'met' if peer / ours >= target else 'MISSED'})"
    single = "" if one_thread is None else f"; one thread {one_thread:.3g} s"
    print(
        f"{what}: ours {ours:.3g} s, peer {peer:.3g} s, ratio "
        f"{peer / ours:,.1f}{verdict}{single}{note and '; ' + note}",
        flush=True,
    )


def run_cases(cases: Mapping[str, Callable[[], None]]) -> None:
    parser = argparse.ArgumentParser(description="Run with nothing else on the machine.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(cases)}; all by default")
    chosen = parser.parse_args().cases or list(cases)
    if unknown := set(chosen) - set(cases):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    for name in chosen:
        cases[name]()
