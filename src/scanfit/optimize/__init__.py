"""Compiled solvers for a user's own function.

The names listed here are the public interface. The modules behind them are internal.
"""

from typing import TYPE_CHECKING

from scanfit.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from scanfit.optimize.solvers import (
        Solution,
        direct_search,
        gradient,
        hessian,
        jacobian,
        least_squares,
        minimize,
        root,
        solve,
    )
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = ["Solution", "direct_search", "gradient", "hessian", "jacobian", "least_squares", "minimize", "root", "solve"]
