"""Fit ordinary and partial differential equations to data, with no starting guess.

The names listed here are the public interface. The modules behind them are internal.
"""

from typing import TYPE_CHECKING

from scanfit.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from scanfit.ode.comparison import ComparisonResult, compare
    from scanfit.ode.evaluation import EvaluationResult, evaluate
    from scanfit.ode.export import write_petab
    from scanfit.ode.extraction import ExtractionResult, Optics, extract
    from scanfit.ode.fitting import fit
    from scanfit.ode.result import FitResult, SimulationResult
    from scanfit.ode.simulation import simulate
    from scanfit.ode.solving.search import Search
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "ComparisonResult",
    "EvaluationResult",
    "ExtractionResult",
    "FitResult",
    "Optics",
    "Search",
    "SimulationResult",
    "compare",
    "evaluate",
    "extract",
    "fit",
    "simulate",
    "write_petab",
]
