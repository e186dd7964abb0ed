"""Fit one curve or a million, by least squares or maximum likelihood.

The names listed here are the public interface. The modules behind them are internal.
"""

from typing import TYPE_CHECKING

from scanfit.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from scanfit.curve.batch import fit_many
    from scanfit.curve.options import Noise, Solver
    from scanfit.curve.results import BatchResult, FitResult
    from scanfit.curve.single import fit
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = ["BatchResult", "FitResult", "Noise", "Solver", "fit", "fit_many"]
