"""Fit one curve or a million, by least squares or maximum likelihood.

The names listed here are the public interface. The modules behind them are internal.
"""

from scanfit.curve.batch import fit_many
from scanfit.curve.options import Noise, Solver
from scanfit.curve.results import BatchResult, FitResult
from scanfit.curve.single import fit

__all__ = ["BatchResult", "FitResult", "Noise", "Solver", "fit", "fit_many"]
