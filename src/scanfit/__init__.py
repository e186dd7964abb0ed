"""Compiled fitting scans. Each job is a subpackage: start with `scanfit.qtl`."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from scanfit._version import __version__
from scanfit.io.dialect import dialect
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.run import Run

if TYPE_CHECKING:
    from scanfit.io.output import PathLike
    from scanfit.io.result import Result

__all__ = ["InputError", "Run", "__version__", "dialect", "load", "precompile"]
_JOBS = ("qtl", "ode", "curve", "assay")


def load(path: "PathLike") -> "Result":
    """Read back a result that its `save` method, or `--out`, wrote."""
    from scanfit.io.result import load_result, stored_kind

    if (job := stored_kind(path).partition(".")[0]) in _JOBS:
        package = import_module(f"scanfit.{job}")
        for name in package.__all__:  # a kind of result is known once its class has been imported
            getattr(package, name)
    return load_result(path)


def precompile(*jobs: str) -> Path:
    """Fill the cache of compiled code ahead of time, as for a container or a cluster, and return its folder.

    Parameters
    ----------
    jobs
        Any of "qtl", "ode", "curve" and "assay"; all by default.
    """
    from scanfit.runtime import cache
    from scanfit.runtime.warmup import fill_cache

    for job in jobs:
        if job not in _JOBS:
            raise unknown("job", job, _JOBS)
    fill_cache([import_module(f"scanfit.{job}.warmup").warm_up for job in jobs or _JOBS])
    return cache.folders()[0]
