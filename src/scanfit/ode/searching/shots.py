"""Batches of local fits as long work: in spans that are checkpointed, may run on a cluster, and heed the deadline."""

from functools import partial
from typing import NamedTuple

import numpy as np

from scanfit.ode.solving.deadline import Deadline
from scanfit.ode.solving.likelihood import Grade, Likelihood, LocalFits
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.workers import Workers

_SPAN_WORK = 4e8  # for each thread, between two looks at the clock: see `LocalFits.work`
_FIELDS = ("values", "objective", "status", "iterations", "steps", "work")


class _Batch(NamedTuple):
    starts: Floats
    kinds: Ints | None  # None for a thorough fit
    grade: Grade
    rival: float


class Shots:
    """`count` and `work` are those of all the fits so far."""

    def __init__(self, likelihood: Likelihood, workers: Workers, deadline: Deadline) -> None:
        self.workers = workers
        self.deadline = deadline
        self.count = 0
        self.work = 0.0
        self._fit = partial(_fit, likelihood, workers)

    def __call__(self, starts: Floats, grade: Grade, kinds: Ints | None = None, rival: float = np.inf) -> LocalFits:
        """The fits of as many of the starts as the deadline allows, and of the first at least."""

        def feed(span: range) -> _Batch:
            rows = slice(span.start, span.stop)
            return _Batch(starts=starts[rows], kinds=None if kinds is None else kinds[rows], grade=grade, rival=rival)

        most = None
        if self.deadline.limited:
            most = self.workers.threads * max(int(_SPAN_WORK * self.count / (self.work + 1)), 2)
        outcomes = []
        for span, outcome in self.workers.spread(self._fit, len(starts), feed, weight=0, most=most):
            outcomes.append(outcome)
            if span.stop < len(starts) and self.deadline.passed():
                break
        fits = LocalFits(**dict(zip(_FIELDS, map(np.concatenate, zip(*outcomes, strict=True)), strict=True)))
        self.count += len(fits.work)
        self.work += float(fits.work.sum())
        return fits


def _fit(likelihood: Likelihood, workers: Workers, batch: _Batch) -> Outcome:
    if batch.kinds is None:
        fits = likelihood.fit(batch.starts, workers, grade=batch.grade)
    else:
        static = batch.grade.iterations > 0
        fits = likelihood.descend(
            batch.starts, workers, batch.grade, batch.kinds, rival=batch.rival, static_first=static
        )
    return tuple(getattr(fits, name) for name in _FIELDS)
