"""Compiled fitting scans. Each job is a subpackage: start with `scanfit.qtl`."""

from importlib import import_module
from typing import TYPE_CHECKING

from scanfit._version import __version__
from scanfit.io.dialect import dialect
from scanfit.runtime.errors import InputError
from scanfit.runtime.run import Run

if TYPE_CHECKING:
    from scanfit.io.output import PathLike
    from scanfit.io.result import Result

__all__ = ["InputError", "Run", "__version__", "dialect", "load"]
_JOBS = ("qtl", "ode", "curve", "assay")


def load(path: "PathLike") -> "Result":
    """Read back a result that its `save` method, or `--out`, wrote."""
    from scanfit.io.result import load_result, stored_kind

    if (job := stored_kind(path).partition(".")[0]) in _JOBS:
        package = import_module(f"scanfit.{job}")
        for name in package.__all__:  # a kind of result is known once its class has been imported
            getattr(package, name)
    return load_result(path)
