import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest
from jobs import CURVES, DATA, all_jobs, assert_identical

import scanfit
from scanfit import InputError, Run, curve
from scanfit.runtime import checkpoint
from scanfit.runtime.workers import workers_for


@pytest.fixture(scope="module")
def jobs():
    return {name: (job, job()) for name, job in all_jobs().items()}


@pytest.fixture
def often(monkeypatch):
    """Every span is the smallest, and is written at once."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 1e-6)


def test_every_job_goes_on_from_a_torn_checkpoint_to_the_same_bits(jobs, often, tmp_path):
    for name, (job, expected) in jobs.items():
        path = tmp_path / name
        assert_identical(job(run=Run(checkpoint=path, threads=1)), expected)
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) * 2 // 3])
        assert_identical(job(run=Run(checkpoint=path, resume=True)), expected)
        assert path.read_bytes().startswith(whole[: whole.index(b"\n") + 50])


def squares(path, resume, done, **what):
    def work(span):
        done.extend(span)
        return (np.array(span) ** 2.0,)

    with workers_for(Run(checkpoint=path, resume=resume, threads=1), job="squares", **what) as workers:
        return workers.collect(work, 6)[0].tolist()


def test_only_lost_or_damaged_work_is_done_again(often, tmp_path):
    path, done = tmp_path / "c", []
    squares(path, False, [])
    assert squares(path, True, done) == [0, 1, 4, 9, 16, 25] and not done
    path.write_bytes(path.read_bytes().replace(np.float64(16).tobytes(), bytes(8)))
    assert squares(path, True, done) == [0, 1, 4, 9, 16, 25] and done == [4, 5]


def test_changes_are_named_and_other_files_are_safe(jobs, often, tmp_path, monkeypatch):
    job, path = partial(jobs["scan"][0], seed=None), tmp_path / "c"
    drawn, resume = job(run=Run(checkpoint=path)), Run(checkpoint=path, resume=True)
    assert_identical(job(run=resume), drawn)
    with pytest.raises(InputError, match=r"has changed: trait, perms\."):
        job(trait="t2", perms=5, run=resume)
    jobs["curves"][0](run=Run(checkpoint=path))
    with pytest.raises(InputError, match=r"has changed: data\."):
        curve.fit_many(CURVES | {"x": CURVES["x"] * 2}, "y ~ b1*x/(b2 + x)", run=resume)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="has changed: scanfit's code"):
        patch.setattr(checkpoint, "package_fingerprint", lambda: "another")
        jobs["curves"][0](run=resume)
    monkeypatch.setattr(checkpoint, "_WORTH_KEEPING", 0.0)
    with pytest.raises(InputError, match="Add --resume"):
        job(run=Run(checkpoint=path))
    path.write_text("my notes")
    with pytest.raises(InputError, match="is not a checkpoint"):
        job(run=resume)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_command_is_interrupted_and_then_killed_and_still_ends_the_same(jobs, tmp_path, cli):
    out, journal = tmp_path / "scan.h5", tmp_path / "scan.h5.checkpoint"
    flags = ["qtl", "scan", DATA / "backcross.csv", "--pheno", "y", "--perms", 700_000, "--threads", 1]
    out.write_text("an older result")
    for sent, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        size = journal.stat().st_size if journal.exists() else 0
        line = [sys.executable, "-m", "scanfit", *map(str, [*flags, "--seed", 1, "--out", out, "--resume", "--quiet"])]
        with subprocess.Popen(line, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
            while not (journal.exists() and journal.stat().st_size > size) and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(sent)
        assert process.returncode == status and out.read_text() == "an older result"
    resumed = cli.json(*flags[:-2], "--out", out, "--resume")
    assert resumed == cli.json(*flags[:-2], "--seed", 1) == scanfit.load(out).to_dict()
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_a_full_disk_harms_nothing(jobs, tmp_path):
    resource = pytest.importorskip("resource")
    out, limits = tmp_path / "fits.h5", resource.getrlimit(resource.RLIMIT_FSIZE)
    out.write_text("an older result")
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        for write in (jobs["curves"][1].save, jobs["curves"][1].to_csv, lambda path: jobs["curves"][0](out=path)):
            with pytest.raises(InputError, match=r"Cannot write .*fits\.h5"):
                write(out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert out.read_text() == "an older result" and list(tmp_path.iterdir()) == [out]


def test_a_cluster_gives_the_same_bits_though_a_worker_is_killed(jobs, cli):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        for job, expected in jobs.values():
            assert_identical(job(run=Run(executor=client)), expected)
        victim, killed = next(iter(cluster.workers.values())), []

        def kill():
            while not any(client.processing().values()):
                time.sleep(0.002)
            killed.append(victim.pid)
            victim.process.process._process.kill()

        flags = ["qtl", "scan", DATA / "backcross.csv", "--pheno", "y", "--perms", 200_000, "--seed", 1]
        (killer := threading.Thread(target=kill, daemon=True)).start()
        remote = cli.json(*flags, "--scheduler", cluster.scheduler_address)
        assert killed and not killer.is_alive() and remote == cli.json(*flags)
        few, whole = CURVES | {"y": CURVES["y"][:20]}, lambda x, a: a * x / x.mean()
        assert_identical(curve.fit_many(few, whole, run=Run(executor=client)), curve.fit_many(few, whole))
