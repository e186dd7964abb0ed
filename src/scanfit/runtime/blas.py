"""BLAS on one thread while any run lasts, and as it was once the last has ended."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Holders:
    """The limit is the whole process's, so runs in concurrent threads must share it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.threads: list[int] = []  # the thread of each run
        self.limit: Any = None

    def restore_if_unheld(self) -> None:
        if self.limit is not None and not self.threads:
            self.limit.restore_original_limits()
            self.limit = None

    def forget_other_threads(self) -> None:
        self.lock = threading.Lock()
        self.threads = [thread for thread in self.threads if thread == threading.get_ident()]
        self.restore_if_unheld()


_holders = _Holders()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_holders.forget_other_threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    thread = threading.get_ident()
    with _holders.lock:
        if not _holders.threads:
            _holders.limit = _libraries("scipy.linalg" in sys.modules).limit(limits=1)
        _holders.threads.append(thread)
    try:
        yield
    finally:
        with _holders.lock:
            if thread in _holders.threads:
                _holders.threads.remove(thread)
            _holders.restore_if_unheld()


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only once SciPy has brought its own."""
    return ThreadpoolController().select(user_api="blas")
