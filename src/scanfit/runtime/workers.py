"""Threads and progress bars for one run."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import cache
from typing import Any, Self, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from scanfit.runtime.errors import InputError
from scanfit.runtime.pointers import Callback, Packed
from scanfit.runtime.run import Run
from scanfit.runtime.tasks import DONE, STOP, run_tasks

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_one_driver = threading.Lock()  # Numba's fallback threading layer aborts on concurrent callers


class Workers:
    """Runs tasks on a fixed number of threads, inside a `with` block.

    BLAS is held to one thread and the work is cut into tasks that do not depend on the thread
    count, so that no result depends on it either, down to the last bit.
    """

    def __init__(self, threads: int | None = None, progress: bool = False) -> None:
        if threads is not None and threads < 1:
            raise InputError(f"The number of threads must be at least 1, not {threads}.")
        self.threads = min(threads or numba.config.NUMBA_NUM_THREADS, numba.config.NUMBA_NUM_THREADS)
        self._progress = progress
        self._bar: tqdm[Any] | None = None
        self._pool = _pool(self.threads, os.getpid())
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        self._exit.enter_context(_blas().limit(limits=1, user_api="blas"))
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def stage(self, label: str, total: float | None) -> ExitStack:
        """A context with a progress bar. Within another stage, the outer bar stays the only one."""
        stack = ExitStack()
        if self._progress and self._bar is None:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {n:,} [{elapsed}]"
            self._bar = stack.enter_context(
                tqdm(desc=label, total=total, file=sys.stderr, leave=False, delay=0.3, bar_format=layout)
            )
            stack.callback(setattr, self, "_bar", None)
        elif self._bar is not None:
            stack.callback(setattr, self, "_bar", self._bar)
            stack.callback(setattr, self, "_progress", self._progress)
            self._bar, self._progress = None, False
        return stack

    def advance(self, amount: float) -> None:
        if self._bar is not None:
            self._bar.update(min(amount, self._bar.total - self._bar.n) if self._bar.total else amount)

    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """`function(task)` for each task, in order, with only a few outcomes held at a time."""
        if self.threads == 1:
            yield from map(function, tasks)
            return
        running: deque[Future[Outcome]] = deque()
        try:
            for task in tasks:
                running.append(self._pool.submit(function, task))
                if len(running) > 2 * self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            wait([future for future in running if not future.cancel()])

    def drive(self, task: Callback, job: tuple[Any, ...], count: int) -> None:
        """Run a compiled task `count` times under `prange`, while this thread minds Ctrl-C and the progress bar."""
        address, finished, pulse = task.address(job), np.zeros(count), np.zeros(2, np.int64)

        packed = Packed(job)

        def call() -> None:
            with _one_driver, numba.parallel_chunksize(1):
                numba.set_num_threads(max(min(self.threads, count), 1))
                run_tasks(address, packed.address, finished, pulse)

        future = _pool(1, os.getpid()).submit(call)
        shown = 0
        try:
            while wait([future], timeout=0.2).not_done:
                done = max(int(pulse[DONE]), shown)
                self.advance(done - shown)
                shown = done
            future.result()
        finally:
            pulse[STOP] = 1
        if not (finished == 1).all():  # a task can fail only for want of memory, and cannot raise
            raise MemoryError("A compiled task ran out of memory.")


def workers_for(run: Run | None) -> Workers:
    return Workers(run.threads, run.progress) if run else Workers()


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed on the process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="scanfit")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
