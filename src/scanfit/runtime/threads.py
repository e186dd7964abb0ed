"""The threads that run compiled tasks: Numba's where that is safe, and Python's where it is not.

Numba's threading layers each fail somewhere. GNU OpenMP does not survive a fork, and the work queue aborts
when two threads use it at once, as the user's own code might. The tasks and their results are the same either way.
"""

import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import numba
import numpy as np

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.blas import limit_this_thread
from scanfit.runtime.compiler.forks import fork_safe_lock, let_children_use_openmp
from scanfit.runtime.pointers import Packed
from scanfit.runtime.tasks import run_tasks, take_tasks

_own = threading.local()
_launching = fork_safe_lock()
_launched_in: int | None = None  # the process in which scanfit started the layer; 0 if the user's code had


def pool(threads: int = 1) -> ThreadPoolExecutor:
    """The calling thread's own, so that concurrent callers do not queue. Threads do not survive a fork."""
    pools = vars(_own).setdefault("pools", {})
    key = threads, os.getpid()
    if key not in pools:
        pools[key] = ThreadPoolExecutor(threads, thread_name_prefix="scanfit", initializer=limit_this_thread)
    return pools[key]


def start_tasks(address: int, job: Packed, finished: Floats, pulse: Ints, threads: int) -> list[Future[None]]:
    """Start a compiled task for each entry of `finished`. The threads keep the job alive, also after Ctrl-C."""
    claimed = np.zeros(1, np.int64)

    def take() -> None:
        take_tasks(address, job.address, finished, pulse, claimed)

    def drive() -> None:
        numba.set_num_threads(threads)  # for this thread alone
        run_tasks(address, job.address, finished, pulse, threads, claimed)

    if threads > 1 and _may_use_prange():
        return [pool().submit(drive)]
    return [pool(numba.config.NUMBA_NUM_THREADS if threads > 1 else 1).submit(take) for _ in range(threads)]


def _may_use_prange() -> bool:
    """A layer that scanfit did not start may have been started before a fork."""
    return _launched_in == os.getpid() and numba.threading_layer() != "workqueue"


def launch_layer() -> None:
    """Start Numba's threading layer, once, unless the user's code has."""
    global _launched_in
    if _launched_in is not None:
        return
    with _launching:
        if _launched_in is None:
            try:
                numba.threading_layer()
                _launched_in = 0
            except ValueError:
                _launch()
                _launched_in = os.getpid()


def _launch() -> None:
    """Numba fixes the start method of `multiprocessing` as it launches. That and the environment are put back."""
    import multiprocessing

    start_method = multiprocessing.get_start_method(allow_none=True)
    policy_is_ours = "OMP_WAIT_POLICY" not in os.environ
    # OpenMP's threads would spin between loops, which is ruinous when two runs share the cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        threads = numba.get_num_threads()
    finally:
        multiprocessing.set_start_method(start_method, force=True)
        if policy_is_ours:
            del os.environ["OMP_WAIT_POLICY"]
    if numba.threading_layer() == "omp":
        let_children_use_openmp(threads)
