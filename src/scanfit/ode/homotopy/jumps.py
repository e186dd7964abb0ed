"""Switches and events on a grid.

Each lies within a few tiny panels, so that the panels on either side see only their own form of the equations. A tiny
step is explicit, and its equation is weighted as an ordinary step's is. One that follows an *impulse* lasts for a
unit of time, and the slope at the impulse's node is the event's whole change: see `surrogate`.
"""

from dataclasses import dataclass

import numpy as np

from scanfit.ode.homotopy.stencils import Axis
from scanfit.runtime.arrays import Array, Floats, Ints

_TINY_PANEL = 1e-9  # of the span
_LEAST_PANEL = 1e-11  # of the time itself, which must tell it from rounding
_ROOM = 4.0  # times a jump's own panels: what is nearer to it happens with it


@dataclass(frozen=True)
class Jumps:
    """Of one experiment. `marks` are the times of its jumps and bends, and `impulses` the node of each event."""

    marks: Floats
    edges: Floats
    impulses: Floats
    width: float

    def _tiny(self, times: Floats) -> Array:
        """A mask of the nodes at which a tiny step ends."""
        return np.append(False, np.diff(times) < 1.5 * self.width)

    def mend(self, times: Floats, quotient: tuple[Ints, Floats], quadrature: tuple[Ints, Floats]) -> None:
        """Rewrite the tiny steps' nodes and weights in place."""
        tiny, steps = self._tiny(times), np.diff(times, prepend=times[0])
        rate = 1 / np.median(steps[1:][~tiny[1:]])
        ends = np.flatnonzero(tiny)
        quotient[1][:, ends] = [[rate], [-rate]]
        quadrature[0][:, ends] = ends - 1
        quadrature[1][:, ends] = 0.0
        quadrature[1][0, ends] = rate * np.where(np.isin(times[ends - 1], self.impulses), 1.0, steps[ends])

    def sides(self, time: Axis) -> Ints:
        """No smoothness is asked across a jump."""
        tiny = self._tiny(time.points)
        return np.where(tiny | np.roll(tiny, -1), np.arange(len(time)), time.sides())


def jumps_at(times: Floats, bends: Floats, switches: Floats, events: Floats) -> Jumps:
    """`times` are the data's, from the initial one. The events are in their order, and one time may have several."""
    width = max(_TINY_PANEL * np.ptp(times), _LEAST_PANEL * np.abs(times).max())
    near = _ROOM * width * (2 + max(np.unique(events, return_counts=True)[1], default=0))
    moments = np.unique(np.concatenate([bends, switches, events]))
    moments = moments[np.diff(moments, prepend=-np.inf) > near]
    marks = np.union1d(times, moments[np.abs(moments - _nearest(times, moments)) > near])
    switches, events = _nearest(marks, switches), _nearest(marks, events)
    edges, impulses = [np.empty(0)], np.zeros(len(events))
    for moment in np.union1d(switches, events):
        own = np.flatnonzero(events == moment)
        around = moment + width * np.arange(-len(own) - 1, 2)
        impulses[own] = around[1:-2]
        edges.append(around)
    return Jumps(marks=marks, edges=np.concatenate(edges), impulses=impulses, width=width)


def _nearest(places: Floats, times: Floats) -> Floats:
    return np.asarray(places[np.searchsorted((places[1:] + places[:-1]) / 2, times)])
