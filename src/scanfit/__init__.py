"""Compiled fitting scans. Each job is a subpackage: start with `scanfit.qtl`."""

from scanfit._version import __version__
from scanfit.runtime.errors import InputError
from scanfit.runtime.run import Run

__all__ = ["InputError", "Run", "__version__"]
