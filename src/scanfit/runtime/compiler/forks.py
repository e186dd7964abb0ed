"""Keeping Numba usable in a process that is forked from this one."""

import ctypes
import os
import threading
from contextlib import suppress
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

_RELEASE_THREADS = 2  # OpenMP's omp_pause_hard


def fork_safe_lock(lock: Any = None) -> Any:
    """A lock that a fork waits for. A child would otherwise find it held by a thread that it does not have."""
    lock = lock or threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


def fork_between_compilations() -> None:
    fork_safe_lock(global_compiler_lock)


def let_children_use_openmp(threads: int) -> None:
    """Numba kills a forked child that runs a `prange` loop once its parent has loaded GNU OpenMP.

    That is because the child would wait for the threads that served the forking thread. Where scanfit did the
    loading, the user's own loops must not pay for it: so those threads are released, and the child starts afresh.
    """
    from numba.np.ufunc import omppool

    with suppress(OSError, AttributeError):  # an OpenMP before 5.0, or a system without forks
        release = ctypes.CDLL(omppool.__file__).omp_pause_resource_all
        launch = ctypes.CFUNCTYPE(None, ctypes.c_int)(omppool.launch_threads)
        if omppool.openmp_vendor == "GNU":
            os.register_at_fork(before=lambda: release(_RELEASE_THREADS), after_in_child=lambda: launch(threads))
