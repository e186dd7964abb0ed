"""One run's threads, progress bars, checkpoints and cluster."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numba
import numpy as np

from scanfit.runtime import checkpoint
from scanfit.runtime.blas import one_blas_thread
from scanfit.runtime.checkpoint import Journal, Outcome
from scanfit.runtime.cores import default_threads
from scanfit.runtime.pointers import Callback, Packed
from scanfit.runtime.progress import Progress
from scanfit.runtime.run import Run
from scanfit.runtime.tasks import DONE, STOP, take_tasks
from scanfit.runtime.threads import launch_layer, pool, start_tasks

if TYPE_CHECKING:
    from scanfit.runtime.cluster import Cluster

Task = TypeVar("Task")
Value = TypeVar("Value")

_POLL_SECONDS = 0.2  # how often a waiting thread moves the progress bar
_MOST_GROWTH = 32  # a short span says little, so it is trusted only for one that is so many times as long
_RECOUNT_SECONDS = 2.0  # a cluster's workers come and go
_SPANS_PER_SLOT = 3  # in flight on a cluster, so that no worker waits for the network


class Workers:
    """Runs tasks on a fixed number of threads, inside a `with` block.

    BLAS is held to one thread and the work is cut into tasks that do not depend on the thread
    count, so that no result depends on it either, down to the last bit.
    """

    def __init__(self, threads: int | None = None, progress: bool = False) -> None:
        cores = numba.config.NUMBA_NUM_THREADS
        self.threads = min(threads, cores) if threads else default_threads(cores)
        self.journal: Journal | None = None
        self.cluster: Cluster | None = None
        self._progress = Progress(progress)
        self._exit = ExitStack()
        self._calls = itertools.count()
        self._spreading = False
        self._pace: tuple[Any, float] = None, 0.0  # the latest work, and how many of its items take a second

    def __enter__(self) -> Self:
        launch_layer()
        self._exit.enter_context(one_blas_thread())
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._exit:
            if self.cluster:
                self._exit.callback(self.cluster.close)
            if self.journal:
                self.journal.close(interrupted=failure is KeyboardInterrupt)

    def __reduce__(self) -> tuple[Any, ...]:
        """Work that is sent to a cluster takes its workers along, and there they are the one thread of its task."""
        return Serial, ()

    def stage(self, label: str, total: float | None, shown: bool = True) -> AbstractContextManager[None]:
        """A context with a progress bar. Within another stage, the outer bar stays the only one."""
        return self._progress.stage(label, total, shown)

    def advance(self, amount: float) -> None:
        self._progress.advance(amount)

    def map(self, function: Callable[[Task], Value], tasks: Iterable[Task]) -> Iterator[Value]:
        """`function(task)` for each task, in order, with only a few values held at a time."""
        if self.threads == 1:
            yield from map(function, tasks)
            return
        running: deque[Future[Value]] = deque()
        try:
            for task in tasks:
                running.append(pool(self.threads).submit(function, task))
                if len(running) > 2 * self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            wait([future for future in running if not future.cancel()], timeout=1.0)

    def drive(self, task: Callback, job: tuple[Any, ...], count: int) -> None:
        """Run a compiled task `count` times under `prange`, while this thread minds Ctrl-C and the progress bar."""
        finished, pulse = np.zeros(count), np.zeros(2, np.int64)
        running = start_tasks(task.address(job), Packed(job), finished, pulse, max(min(self.threads, count), 1))
        shown = 0
        try:
            while wait(running, timeout=_POLL_SECONDS).not_done:
                done = max(int(pulse[DONE]), shown)
                self.advance(done - shown)
                shown = done
            for future in running:
                future.result()
        finally:
            pulse[STOP] = 1
        _require_finished(finished)

    def spread(
        self,
        work: Callable[[Any], Outcome],
        count: int,
        feed: Callable[[range], Any] = lambda span: span,
        *,
        weight: float = 1.0,
        most: int | None = None,
    ) -> Iterator[tuple[range, Outcome]]:
        """The way to do long work: in spans of about a second, which are checkpointed, and may run on a cluster.

        Yields each span of the `count` items, in order, with `work(feed(span))`. An item's outcome must
        not depend on its span, and `work` must change nothing outside itself. What it holds is sent to
        each of a cluster's workers once. A span has at `most` so many items, each `weight` on the bar.
        """
        most, done = most or count, 0
        if self._spreading or not (self.journal or self.cluster or self._progress.showing):
            for start in range(0, count, max(most, 1)):
                yield (span := range(start, min(start + most, count))), work(feed(span))
            return
        call = next(self._calls)
        for span, outcome in self.journal.replay(call, count) if self.journal else ():
            done = span.stop
            self.advance(weight * len(span))
            yield span, outcome
        run = self._on_cluster if self.cluster and count > 1 else self._here
        for span, outcome in run(work, range(done, count), feed, most):
            if self.journal:
                self.journal.add(call, count, span, outcome)
            self.advance(weight * len(span))
            yield span, outcome

    def _next_span(self, work: Any, left: range, least: int, most: int) -> range:
        paced = int(self._pace[1] * checkpoint.INTERVAL) // least * least if self._pace[0] == work else 0
        return left[: min(max(paced, least), most)]

    def _note_pace(self, work: Any, span: range, seconds: float) -> None:
        known = self._pace[1] if self._pace[0] == work else 0.0
        trusted = max(_MOST_GROWTH * len(span) / checkpoint.INTERVAL, known)
        self._pace = work, min(len(span) / max(seconds, 1e-9), trusted)

    def _here(self, work: Any, left: range, feed: Any, most: int) -> Iterator[tuple[range, Outcome]]:
        while left:
            span = self._next_span(work, left, self.threads, most)
            start = time.perf_counter()
            self._spreading = True
            with self.stage("", None, shown=False):
                outcome = work(feed(span))
            self._spreading = False
            self._note_pace(work, span, time.perf_counter() - start)
            left = left[len(span) :]
            yield span, outcome

    def _on_cluster(self, work: Any, left: range, feed: Any, most: int) -> Iterator[tuple[range, Outcome]]:
        assert self.cluster is not None
        running: deque[tuple[range, Any]] = deque()
        counted = slots = 0.0
        while left or running:
            if time.monotonic() - counted > _RECOUNT_SECONDS:
                counted, slots = time.monotonic(), self.cluster.slots
            while left and len(running) < _SPANS_PER_SLOT * slots:
                span = self._next_span(work, left, 1, min(most, int(left.stop / (2 * slots)) + 1))
                running.append((span, self.cluster.submit(work, feed(span))))
                left = left[len(span) :]
            span, future = running.popleft()
            outcome, seconds = self.cluster.result(future)
            self._note_pace(work, span, seconds)
            yield span, outcome

    def collect(self, work: Callable[[Any], Outcome], count: int, *feed: Any, **options: Any) -> Outcome:
        """As `spread`, for outcomes with a row for each item, which it joins. There must be an item."""
        outcomes = [outcome for _, outcome in self.spread(work, count, *feed, **options)]
        return tuple(map(np.concatenate, zip(*outcomes, strict=True)))


class Serial(Workers):
    """For work within a task, on a thread that is already one of many."""

    def __init__(self) -> None:
        super().__init__(1)

    def drive(self, task: Callback, job: tuple[Any, ...], count: int) -> None:
        finished, packed = np.zeros(count), Packed(job)
        take_tasks(task.address(job), packed.address, finished, np.zeros(2, np.int64), np.zeros(1, np.int64))
        _require_finished(finished)


def _require_finished(finished: Any) -> None:
    if not (finished == 1).all():  # a task can fail only for want of memory, and cannot raise
        raise MemoryError("A compiled task ran out of memory.")


def workers_for(run: Run | None, **what: Any) -> Workers:
    """`what` is all that the result depends on. Only a job that gives it is checkpointed, or uses a cluster."""
    run = run or Run()
    workers = Workers(run.threads, run.progress)
    if what and run.checkpoint is not None:
        workers.journal = Journal(Path(run.checkpoint), run.resume, what)
    if what and run.executor is not None:
        from scanfit.runtime.cluster import Cluster

        workers.cluster = Cluster(run.executor)
    return workers
