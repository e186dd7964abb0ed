"""What `scanfit compile` needs of the runtime: both ways to run tasks, and a cache that holds the outcome."""

from collections.abc import Callable, Iterable

import numba
import numpy as np

from scanfit.runtime import cache
from scanfit.runtime.errors import InputError, listing, logger
from scanfit.runtime.tasks import run_tasks, take_tasks
from scanfit.runtime.threads import launch_layer


def fill_cache(warm_ups: Iterable[Callable[[], None]]) -> None:
    """Make the runs, in silence: their data are nobody's, so warnings about them are of no use."""
    folder = cache.folders()[0]
    if not cache.is_writable(folder):
        raise InputError(f"Cannot write the cache {folder}. Set SCANFIT_CACHE_DIR to a folder that you can write.")

    def silence(_: object) -> bool:
        return False

    cache.failures.clear()
    logger.addFilter(silence)
    try:
        _compile_drivers()
        for warm_up in warm_ups:
            warm_up()
    finally:
        logger.removeFilter(silence)
    if cache.failures:
        raise InputError(f"Cannot write all of the cache {folder}: {listing(cache.failures)}.")


def _compile_drivers() -> None:
    """A run uses only one, by its number of threads, and the cache may serve a machine with more."""
    launch_layer()
    no_tasks, pulse, claimed = np.zeros(0), np.zeros(2, np.int64), np.zeros(1, np.int64)
    take_tasks(0, 0, no_tasks, pulse, claimed)
    signature = tuple(map(numba.typeof, (0, 0, no_tasks, pulse, 1, claimed)))
    run_tasks.compile(signature)  # type: ignore[attr-defined]
