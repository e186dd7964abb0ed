"""A problem's compiled formulas, as kernels see them."""

from typing import NamedTuple

from scanfit.formula.compile import Pointwise
from scanfit.runtime.arrays import Floats, Ints


class Equations(NamedTuple):
    """Each function's variables are the states, their derivatives, the coordinates, and one experiment's slots."""

    slope: Pointwise
    observe: Pointwise
    start: Pointwise  # the given states
    slots: Ints  # (experiments, slots): places among the free values and then the fixed ones
    fixed: Floats
    derived: Ints  # the state that each derivative is taken of
    n_states: int
    n_free: int
