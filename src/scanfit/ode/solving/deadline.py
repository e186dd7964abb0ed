"""What ends a search early: the limit on its time, or Ctrl-C."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

TIME_LIMIT, INTERRUPTED = "time limit", "interrupted"


class Deadline:
    """`reason` says why the search was cut short, and is empty if it was not."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = time.monotonic() + (seconds or math.inf)
        self.limited = seconds is not None
        self.reason = ""

    def passed(self) -> bool:
        """Ask only where there is work left, since a yes is noted."""
        if not self.reason and time.monotonic() >= self._end:
            self.reason = TIME_LIMIT
        return bool(self.reason)

    @contextmanager
    def catching(self, has_result: Callable[[], bool]) -> Iterator[None]:
        """Hold back a first Ctrl-C, if there is something to show. Whoever made the deadline must raise it again."""
        try:
            yield
        except KeyboardInterrupt:
            if self.reason == INTERRUPTED or not has_result():
                raise
            self.reason = INTERRUPTED
            logging.getLogger("scanfit.finishing").warning("Interrupted: finishing the best fit so far.")
