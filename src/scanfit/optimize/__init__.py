"""Compiled solvers for a user's own function.

The names listed here are the public interface. The modules behind them are internal.
"""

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

__all__ = ["Solution", "direct_search", "gradient", "hessian", "jacobian", "least_squares", "minimize", "root", "solve"]
