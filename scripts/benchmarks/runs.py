"""Long runs: the cost of checkpoints, kills at random moments, Ctrl-C, and inputs that are too large."""

import gzip
import logging
import os
import random
import resource
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import h5py
import numpy as np
from harness import command, run_cases

from scanfit import Run, curve, ode, qtl
from scanfit.runtime.checkpoint import Journal

DATA = Path(__file__).resolve().parents[2] / "data"
CROSS, X = DATA / "backcross.csv", np.linspace(0.05, 6, 25)


def curves(count):
    return 2 * X / (0.5 + X) + np.random.default_rng(1).normal(0, 0.05, (count, 25)).astype("f4")


def inputs(folder):
    """A file of curves, and a cross with many traits."""
    with h5py.File(folder / "curves.h5", "w") as file:
        file["x"], file["y"] = X, curves(3_000_000).astype("f4")
    cross, rng = qtl.read_cross(CROSS), np.random.default_rng(1)
    traits = {f"t{i}": rng.normal(size=cross.n_individuals) for i in range(40_000)}
    genetic_map = {"chromosomes": cross.marker_chromosomes, "positions_cm": cross.positions_cm}
    calls = np.array(["-", "1", "2"])[cross.calls.T]
    cross = qtl.cross_from_arrays(calls, **genetic_map, traits=traits, cross_type="bc", genotypes=(1, 2))
    return folder / "curves.h5", qtl.prepare(cross, folder / "traits.h5")


def checkpoints():
    """Wall times vary by more than a checkpoint costs, so the journal's own processor time is counted too."""
    spent = []

    def timed(method):
        def call(*arguments):
            start = time.thread_time()
            method(*arguments)
            spent.append(time.thread_time() - start)

        return call

    for name in ("__init__", "add", "_write"):
        setattr(Journal, name, timed(getattr(Journal, name)))
    with tempfile.TemporaryDirectory() as folder:
        (batch, traits), out = inputs(Path(folder)), Path(folder, "out.h5")
        for name, job in {
            "One-locus permutations": lambda run: qtl.scan(CROSS, "y", perms=1_000_000, seed=1, run=run),
            "Two-locus permutations": lambda run: qtl.scan2(CROSS, "y", perms=3000, seed=1, run=run),
            "Many traits": lambda run: qtl.scan_traits(traits, out=out, run=run),
            "Niches and a bootstrap": lambda run: ode.fit(DATA / "bonny.toml", bootstrap=100, seed=1, run=run),
            "A batch of curves": lambda run: curve.fit_many(batch, "michaelis_menten", out=out, run=run),
        }.items():
            times, spent[:] = np.zeros((6, 2)), []
            for index in np.ndindex(times.shape):  # in turn, so that both meet the same noise
                for path in (out, journal := Path(folder, "checkpoint")):
                    path.unlink(missing_ok=True)
                start = time.perf_counter()
                job(Run(checkpoint=journal if index[1] else None))
                times[index] = time.perf_counter() - start
            without, kept = times.min(axis=0)
            print(
                f"{name}: at best {without:.2f} s without and {kept:.2f} s with, {kept / without - 1:+.1%}; "
                f"the journal takes {sum(spent) / times[:, 1].sum() / os.cpu_count():.1%} of the cores' time",
                flush=True,
            )


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
    return found


def kills():
    """Each job is killed four times and interrupted once, at random moments, and resumed after each."""
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        batch = inputs(Path(folder))[0]
        for arguments in (
            ("qtl", "scan2", CROSS, "--pheno", "y", "--perms", 8000),
            ("qtl", "search", CROSS, "--pheno", "y", "--loci", 3, "--method", "direct-qn", "--perms", 20_000),
            ("qtl", "scan", Path(folder, "traits.h5"), "--pheno", "all", "--perms", 32),
            ("ode", "fit", DATA / "bonny.toml", "--niches", 201, "--bootstrap", 1500),
            ("curve", "fit", batch, "--model", "y ~ a*x^h/(k + x^h)", "--start", "a=1,k=1,h=2", "--threads", 1),
        ):
            whole, broken = Path(folder, "whole.h5"), Path(folder, "broken.h5")
            seconds, killed, answer = command(*arguments, "--seed", 1, "--out", whole)[0], 0, np.nan
            line = [sys.executable, "-m", "scanfit", *map(str, arguments), "--seed=1", "--out", broken, "--resume"]
            for sent in (signal.SIGINT, *[signal.SIGKILL] * 4):
                with subprocess.Popen(
                    [*line, "--quiet"], stdout=subprocess.DEVNULL, preexec_fn=_hear_ctrl_c
                ) as process:
                    time.sleep(1.5 + rng.uniform(0, 0.25) * seconds)
                    process.send_signal(sent)
                    start = time.perf_counter()
                killed += process.returncode == -signal.SIGKILL
                answer = time.perf_counter() - start if process.returncode == 130 else answer
            left = command(*line[3:])[0]
            np.testing.assert_equal(datasets(broken), datasets(whole))
            print(
                f"{' '.join(arguments[:2])}: identical after {killed} kills, with {left:.1f} of {seconds:.1f} s "
                f"left to do; Ctrl-C took {answer:.2f} s",
                flush=True,
            )


def _hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def too_large(folder):
    rows = b"1.5,2.5\n" * 1_000_000
    (folder / "bomb.csv.gz").write_bytes(gzip.compress(b"x,y\n") + gzip.compress(rows) * 1500)
    (folder / "cells.csv").write_bytes(b"x,y\n" + b"1,2\n" * 40_000_000)
    with (folder / "huge.csv").open("wb") as file:
        file.truncate(9_000_000_000)
    for name, member in (("bomb.zip", "cross.yaml"), ("bomb.xlsx", "xl/workbook.xml")):
        with (
            zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open(member, "w") as file,
        ):
            file.writelines([rows] * 70)
    with h5py.File(folder / "huge.h5", "w") as file:
        for name, shape in (("table/x", 10**9), ("table/y", 10**9), ("curves/y", (10**9, 3)), ("curves/x", 3)):
            file.create_dataset(name, shape, "f8")
    doubling = "\n".join(f'd{i + 1} = "d{i} + d{i}"' for i in range(60))
    (folder / "doubling.toml").write_text(f'[definitions]\nd0 = "u"\n{doubling}\n[equations]\nu = "d60"\n')
    line, trait = ("--model", "y ~ a*x"), (CROSS, "--pheno", "y")
    for name in ("bomb.csv.gz", "cells.csv", "huge.csv", "bomb.xlsx"):
        yield "curve", "fit", folder / name, *line
    yield "curve", "fit", folder / "huge.h5", *line, "--dataset", "table"
    yield "curve", "fit", folder / "huge.h5", *line, "--dataset", "curves"
    yield "curve", "fit", DATA / "bonny.csv", "--model", "MinD ~ " + "a*t + " * 5000 + "b"
    yield "curve", "fit", DATA / "bonny.csv", "--model", "MinD ~ " + "exp(" * 500 + "a*t" + ")" * 500
    yield "qtl", "summary", folder / "bomb.zip"
    yield "qtl", "scan", *trait, "--step", 1e-5
    yield "qtl", "scan2", *trait, "--step", 0.05
    yield "qtl", "search", *trait, "--loci", 12, "--method", "direct"
    yield "qtl", "search", *trait, "--loci", 7, "--method", "exhaustive"
    yield "qtl", "simulate", "--individuals", 10**8, "--csv", folder / "cross.csv"
    yield "ode", "fit", folder / "doubling.toml"
    yield "ode", "fit", DATA / "bonny.toml", "--refine", 10**8
    yield "ode", "fit", DATA / "bonny.toml", "--niches", 15_000
    yield "ode", "fit", DATA / "bonny_pde.toml", "--scheme", "simpson", "--refine", 3
    yield "assay", "simulate", "--wells", 9_000_000


def limits():
    """Under a cap of 2 GB on the address space."""
    with tempfile.TemporaryDirectory() as folder:
        for arguments in too_large(Path(folder)):
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-m", "scanfit", *map(str, arguments), "--quiet"],
                capture_output=True,
                text=True,
                timeout=60,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
            )
            print(
                f"{time.perf_counter() - start:4.1f} s, status {done.returncode}: {done.stderr.strip()[-220:]}",
                flush=True,
            )


def tables():
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "long.csv")
        for count in (400, 40_000, 400_000):  # the first warms the cache
            rows = zip(
                np.arange(count).repeat(25).tolist(),
                X.round(3).tolist() * count,
                curves(count).round(4).ravel().tolist(),
                strict=True,
            )
            table.write_text("g,x,y\n" + "".join(f"{g},{x},{y}\n" for g, x, y in rows))
            seconds, peak = command("curve", "fit", table, "--model", "michaelis_menten", "--by", "g")
            print(
                f"{25 * count:,} rows, {table.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {peak:.2f} GB", flush=True
            )


if __name__ == "__main__":
    logging.disable()
    run_cases({case.__name__: case for case in (checkpoints, kills, limits, tables)})
