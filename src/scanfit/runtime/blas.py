"""BLAS on one thread while any run lasts, and as it was once the last has ended.

MKL, and OpenBLAS on OpenMP, have a limit for each thread. The others have one for the whole process,
which runs in concurrent threads must share.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []  # the thread of each run
        self._undo = ExitStack()

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo = _limit(for_each_thread=False)
            self._holders.append(threading.get_ident())

    def release(self) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            if not self._holders:
                self._undo.close()

    def forget_other_threads(self) -> None:
        self._lock = threading.Lock()
        self._holders = [thread for thread in self._holders if thread == threading.get_ident()]
        if not self._holders:
            self._undo.close()


_shared = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.forget_other_threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    _shared.hold()
    try:
        with _limit(for_each_thread=True):
            yield
    finally:
        _shared.release()


def limit_this_thread() -> None:
    """For good: the thread is one of scanfit's own."""
    _limit(for_each_thread=True)


def _limit(for_each_thread: bool) -> ExitStack:
    """Limit the libraries of one kind. Closing the stack undoes that."""
    undo = ExitStack()
    for library in _libraries("scipy.linalg" in sys.modules):
        on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
        if for_each_thread == (on_openmp or library.internal_api == "mkl"):
            # For OpenBLAS, the public method silently ignores all threads but the first that ever called it.
            set_threads = getattr(library, "_real_set_num_threads", library.set_num_threads)
            undo.callback(set_threads, library.num_threads)
            set_threads(1)
    return undo


@cache
def _libraries(with_scipy: bool) -> list[Any]:
    """Finding them takes milliseconds, so it is done again only once SciPy has brought its own."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
