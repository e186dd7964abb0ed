"""Progress on stderr: a bar on a terminal, and a plain line now and then in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any

LINE_SECONDS = 30.0  # between two lines of a log
_BAR_DELAY = 0.3  # seconds: a bar for less would only flicker


@dataclass
class _Stage:
    label: str
    total: float | None
    begun: float
    done: float = 0
    bar: Any = None

    def line(self, now: float) -> str:
        elapsed = now - self.begun
        if not self.total:
            return f"{self.label}: {self.done:,.0f} after {_clock(elapsed)}"
        line = f"{self.label}: {self.done / self.total:.0%} after {_clock(elapsed)}"
        return f"{line}, about {_clock(elapsed * (self.total / self.done - 1))} to go" if self.done else line

    def redraw(self) -> None:
        if self.bar is None:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}" if self.total else "{desc}: {n:,} [{elapsed}]"
            self.bar = _bar_type()(
                desc=self.label, total=self.total, initial=self.done, file=sys.stderr, leave=False, bar_format=layout
            )
        self.bar.update(self.done - self.bar.n)


class Progress:
    """One run's progress. Within a stage, that stage stays the only one that is shown."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted and sys.stderr is not None
        self._stage: _Stage | None = None
        self._last_line = time.monotonic()

    @property
    def showing(self) -> bool:
        return self._stage is not None

    @contextmanager
    def stage(self, label: str, total: float | None, shown: bool) -> Iterator[None]:
        outer, wanted = self._stage, self._wanted
        own = _Stage(label, total, time.monotonic()) if wanted and shown else None
        self._stage, self._wanted = own, False
        try:
            yield
        finally:
            self._stage, self._wanted = outer, wanted
            if own and own.bar is not None:
                own.bar.close()

    def advance(self, amount: float) -> None:
        if (stage := self._stage) is None:
            return
        stage.done = min(stage.done + amount, stage.total) if stage.total else stage.done + amount
        now = time.monotonic()
        if _redraws_lines():
            if now - stage.begun >= _BAR_DELAY:
                stage.redraw()
        elif now - self._last_line >= LINE_SECONDS:
            self._last_line = now
            print(stage.line(now), file=sys.stderr, flush=True)


def _redraws_lines() -> bool:
    """A terminal does, and so does a notebook."""
    return type(sys.stderr).__module__.startswith("ipykernel") or getattr(sys.stderr, "isatty", lambda: False)()


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@cache
def _bar_type() -> Any:
    """tqdm would leave a thread behind, and fix the start method of `multiprocessing` by making a lock."""
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[type-arg]
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar
