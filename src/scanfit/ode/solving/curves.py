"""A solution as results hold it."""

from dataclasses import dataclass

from scanfit.io.store import axes
from scanfit.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Curves:
    """A solution at many points. `experiment` indexes the result's `experiments`. Only a PDE has `positions`."""

    experiment: Ints = axes("point")
    times: Floats = axes("point", units="time")
    states: Floats = axes("point", "state")
    observed: Floats = axes("point", "observable")
    positions: Floats | None = axes("point", units="length")
