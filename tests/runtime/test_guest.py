"""scanfit inside other people's programs."""

import os
import threading
import warnings
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from jobs import CURVES
from processes import python
from threadpoolctl import threadpool_info, threadpool_limits

from scanfit import Run, curve
from scanfit.runtime import cores
from scanfit.runtime.workers import Workers

FIT = """
import multiprocessing, os, threading, numba, numpy as np
from scanfit import curve, Run
x = np.linspace(0.2, 5, 8)
def fit(seed):
    y = 2 * x / (1 + x) + np.random.default_rng(seed).normal(0, 0.02, (3000, 8))
    return curve.fit_many({"x": x, "y": y}, "y ~ b1*x/(b2 + x)", run=Run(threads=2)).values.tobytes()
@numba.njit(parallel=True, nogil=True)
def own_loop(n):
    total = 0
    for i in numba.prange(n):
        total += i % 7
    return total
def own(n):
    return own_loop(n)
"""
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")


@forks
def test_after_a_call_the_process_is_as_it_was_and_its_forks_run_both_our_loops_and_their_own():
    program = """
environment = dict(os.environ)
serial = [fit(1), fit(2)]
assert dict(os.environ) == environment and multiprocessing.get_start_method(allow_none=True) is None
assert numba.get_num_threads() == numba.config.NUMBA_NUM_THREADS
expected = own(1000)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(fit, [1, 2]).get(120) == serial
    assert pool.map_async(own, [1000]).get(120) == [expected]
print(fit(1) == serial[0] and own(1000) == expected)
"""
    assert python(FIT + program, NUMBA_NUM_THREADS=2) == "True"


@forks
def test_a_fork_runs_though_the_user_started_the_threads_and_another_call_is_under_way():
    program = """
own(1000)
serial, done = fit(1), threading.Event()
def busy():
    while not done.is_set():
        fit(2)
threading.Thread(target=busy, daemon=True).start()
for _ in range(3):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(fit, [1]).get(120) == [serial])
done.set()
"""
    assert python(FIT + program, NUMBA_NUM_THREADS=2).split() == ["True"] * 3


def test_the_users_loop_may_run_beside_ours_on_the_work_queue():
    program = """
serial, done = fit(1), threading.Event()
own(10)
def busy():
    while not done.is_set():
        own(1_000_000)
(thread := threading.Thread(target=busy)).start()
print(all(fit(1) == serial for _ in range(5)))
done.set()
"""
    assert python(FIT + program, NUMBA_THREADING_LAYER="workqueue", NUMBA_NUM_THREADS=2) == "True"


def test_joblib_gives_the_serial_results():
    pytest.importorskip("joblib")
    program = """
from joblib import Parallel, delayed
serial = [fit(1), fit(2)]
print([Parallel(2, backend=name)(delayed(fit)(seed) for seed in (1, 2)) == serial for name in ("loky", "threading")])
"""
    assert python(FIT + program) == "[True, True]"


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_concurrent_calls_give_the_serial_results_and_leave_no_trace():
    def fit(threads):
        return curve.fit_many(CURVES, "y ~ b1*x/(b2 + x)", run=Run(threads=threads)).values

    serial = fit(1)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = blas_threads(), list(warnings.filters)
        assert all(np.array_equal(values, serial) for values in pool.map(fit, [1, 2] * 6))
        assert (blas_threads(), warnings.filters) == before


def test_blas_is_held_until_the_last_of_two_overlapping_runs_ends():
    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with Workers():
            entered.set()
            may_leave.wait()

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with Workers():
            (thread := threading.Thread(target=second)).start()
            entered.wait()
        during = blas_threads()
        may_leave.set()
        thread.join()
        assert during <= {1} and blas_threads() == before


def test_other_peoples_named_tuples_are_compiled_as_ever():
    import numba
    from numba.core.datamodel import default_manager, models

    from scanfit.formula.compile import Pointwise

    theirs = namedtuple("Theirs", "a b")(1, np.zeros(2))
    assert type(default_manager[numba.typeof(theirs)]) is models.TupleModel
    assert type(default_manager[numba.typeof(Pointwise(1, theirs.b, theirs.b))]) is not models.TupleModel


@pytest.mark.parametrize(
    ("own", "files", "asked", "threads"),
    [
        ("0::/", {"cpu.max": "max 100000"}, None, 16),
        ("0::/", {"cpu.max": "250000 100000"}, None, 3),
        ("0::/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "50000 100000"}, None, 1),
        ("4:cpu,cpuacct:/gone", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, None, 4),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "6,2", 6),
        ("0::/", {"cpu.max": "200000 100000"}, "8", 2),
        ("", {}, "many", 16),
        ("", {}, "0", 16),
    ],
)
def test_a_quota_and_openmps_variable_limit_the_default_threads(own, files, asked, threads, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "cpu_quota", cores.cpu_quota.__wrapped__)
    monkeypatch.setenv("OMP_NUM_THREADS", asked or "")
    assert cores.default_threads(16) == threads


def test_threads_that_are_asked_for_outrank_the_variable(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 4)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (Workers().threads, Workers(3).threads) == (1, 3)


def test_without_the_compiler_there_is_one_clear_line():
    assert "needs Numba's JIT" in python("from scanfit import qtl", status=1, NUMBA_DISABLE_JIT=1)
    command = "from scanfit.cli import main; main(['curve', 'fit', 'd.csv', '--model', 'y ~ a*x'])"
    assert python(command, status=2, NUMBA_DISABLE_JIT=1).startswith("Error: scanfit needs Numba's JIT")
