import subprocess
import sys
import time

import numpy as np
import pytest
from jobs import DATA

from scanfit import InputError, Run
from scanfit.runtime.workers import workers_for

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as local:
        yield local


def left_on(cluster):
    names = [*cluster.scheduler.plugins, *cluster.scheduler.worker_plugins, *cluster.scheduler.tasks]
    return [name for name in [*names, *cluster.workers[0].plugins] if name.startswith("scanfit")]


def wait_until(condition):
    """The limit only turns a hang into a failure."""
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def squares(cluster):
    with workers_for(Run(executor=cluster.scheduler_address), job="squares") as workers:
        return workers.collect(lambda span: (np.array(span) ** 2,), 4)[0].tolist()


def test_a_client_leaves_nothing_behind_whether_it_ends_or_is_killed(cluster):
    assert squares(cluster) == [0, 1, 4, 9]
    wait_until(lambda: not left_on(cluster))
    flags = ["--pheno", "y", "--perms", "5000000", "--quiet", "--scheduler", cluster.scheduler_address]
    with subprocess.Popen([sys.executable, "-m", "scanfit", "qtl", "scan", DATA / "backcross.csv", *flags]) as client:
        wait_until(lambda: cluster.scheduler.tasks or client.poll() is not None)
        assert left_on(cluster)
        client.kill()
    wait_until(lambda: not left_on(cluster))


def test_a_worker_with_other_code_is_refused(cluster, monkeypatch):
    fingerprints = iter(["the client's"])
    monkeypatch.setattr("scanfit.runtime.cluster.package_fingerprint", lambda: next(fingerprints, "the worker's"))
    with pytest.raises(InputError, match="not the same code"):
        squares(cluster)
