"""Where the nodes are: the grids of a search, and finer ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scanfit.ode.homotopy.jumps import Jumps
from scanfit.ode.homotopy.stencils import Axis, divided
from scanfit.ode.problem.data import Data, resolution
from scanfit.ode.problem.definition import BOUNDARY_VALUE, PARTIAL
from scanfit.ode.problem.model import CompiledModel
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.properties import cached_property

# For each step of a panel: how many nodes back its quadrature starts, and the weights. Simpson's
# two steps integrate the parabola through a panel's ends and its middle, which is Lobatto IIIA.
SCHEMES: dict[str, list[tuple[int, list[float]]]] = {
    "backward-euler": [(0, [1.0])],
    "trapezoid": [(1, [0.5, 0.5])],
    "simpson": [(1, [5 / 12, 8 / 12, -1 / 12]), (2, [-1 / 12, 8 / 12, 5 / 12])],
}
_LEAST_NODES = 80  # of a search, in all its experiments: sparse data alone would not resolve the solution
_LEAST_IN_EXPERIMENT = 24
_MOST_NODES = 2_000_000
_LEAST_PDE_TIMES, _LEAST_PDE_POSITIONS = 30, 24  # steps
_LEAST_FOR_STENCILS = 8  # the widest has seven nodes
_CARRYING_WIDTH = 6  # nodes that interpolate between grids, which is more accurate than any scheme
_SHRINK, _LEAST_SHRINK = 0.9, 1e-4  # a PDE's grid is thinned by this factor until it is affordable, or all but gone
_LEAST_SHARE = 0.7  # of an even share of the nodes, which even the shortest gap between data gets
_CUT_FROM, _CUT_RANGE = 0.35, 0.3  # an uneven cut is near the middle of its panel, so that no step is tiny
_GOLDEN = 0.618034  # its multiples' fractions never repeat
_EVEN = 1.001  # gaps within this ratio differ only by the rounding of their text
_SEARCH_EFFORT = 1.2e8  # operations in one factorisation


@dataclass(frozen=True)
class Grid:
    """For each experiment, the edges of its panels in time, and its nodes in space: one, unless it is a PDE.

    `jumps` are each experiment's switches and events, if it has any. Their edges are among those of the panels.
    """

    model: CompiledModel
    scheme: str
    panels: list[Floats]
    positions: list[Floats]
    jumps: list[Jumps] | None = None

    @property
    def accuracy(self) -> int:
        """The order of the finite differences, and the number of nodes that interpolate."""
        return 4 if self.scheme == "simpson" else 2

    @property
    def steps(self) -> int:
        return 1 if self.model.problem.kind == BOUNDARY_VALUE else len(SCHEMES[self.scheme])

    @cached_property
    def axes(self) -> list[tuple[Axis, Axis]]:
        kind, periodic = self.model.problem.kind, self.model.problem.boundaries.periodic
        return [
            (Axis(divided(edges, self.steps), periodic and kind != PARTIAL), Axis(own, periodic and kind == PARTIAL))
            for edges, own in zip(self.panels, self.positions, strict=True)
        ]

    def _spans(self, e: int) -> tuple[int, int]:
        """How many nodes an equation spans if they are numbered time by time, and if position by position."""
        time, space = self.axes[e]
        highest = max([order for _, order in self.model.problem.derivatives.values()], default=0)
        stencil = 2 * ((highest + 1) // 2) + self.accuracy - 2
        if self.model.problem.boundaries.periodic:  # see `_ranks`
            stencil *= 2
        return self.steps * len(space) + stencil, max(stencil, 1) * len(time) + self.steps

    @cached_property
    def nodes(self) -> list[Ints]:
        """The number of each node, with shape (times, positions), in the order that keeps the band narrow."""
        numbered, first = [], 0
        for e, axes in enumerate(self.axes):
            time, space = (_ranks(axis) for axis in axes)
            by_time, by_position = self._spans(e)
            if len(space) == 1 or by_time <= by_position:
                numbered.append(first + time[:, None] * len(space) + space)
            else:
                numbered.append(first + time[:, None] + space * len(time))
            first += len(time) * len(space)
        return numbered

    @property
    def size(self) -> tuple[int, int]:
        """The number of unknown states, and roughly the width of their band."""
        nx = len(self.model.states)
        width = max(min(self._spans(e)) for e in range(len(self.panels)))
        return nx * sum(len(time) * len(space) for time, space in self.axes), nx * width

    @property
    def effort(self) -> float:
        unknowns, width = self.size
        return float(unknowns) * (width + len(self.model.names)) ** 2

    def refined(self, in_time: int, in_space: int) -> "Grid":
        positions = [divided(own, in_space) for own in self.positions]
        return replace(self, panels=[divided(edges, in_time) for edges in self.panels], positions=positions)

    def carried(self, states: Floats, other: "Grid") -> Floats:
        """States of shape (nodes, states), interpolated onto another grid."""
        moved = np.empty((other.size[0] // states.shape[1], states.shape[1]))
        for nodes, axes, target, target_axes in zip(self.nodes, self.axes, other.nodes, other.axes, strict=True):
            field = states[nodes]
            for axis, wanted in zip(axes, target_axes, strict=True):
                near, weights = axis.interpolation(wanted.points, _CARRYING_WIDTH)
                field = np.einsum("bk,bkli->lki", weights, field[near])
            moved[target] = field
        return moved


def _ranks(axis: Axis) -> Ints:
    """A ring is numbered from both ends in turn, so that neighbours stay close."""
    own = np.arange(len(axis))
    return np.minimum(2 * own, 2 * (len(axis) - own) - 1) if axis.periodic else own


def data_times(data: Data) -> list[Floats]:
    """For each experiment, its initial time and the times of its measurements."""
    return [np.unique(np.append(data.times[data.experiment == e], start)) for e, start in enumerate(data.initial_times)]


def search_grid(
    model: CompiledModel,
    data: Data,
    scheme: str,
    refine: int | None,
    uneven: bool = False,
    effort: float = _SEARCH_EFFORT,
    jumps: list[Jumps] | None = None,
) -> Grid:
    """`refine` panels between neighbouring data. By default, enough to search on; for a PDE, within `effort`."""
    kind = model.problem.kind
    count = len(data.experiments)
    shrink = 1.0
    least = _LEAST_PDE_TIMES if kind == PARTIAL else max(_LEAST_NODES / count, _LEAST_IN_EXPERIMENT)
    if kind == PARTIAL:  # scattered points do not each need a line of the grid
        shrink = max(resolution(data, e)[0] / len(np.unique(data.times[data.experiment == e])) for e in range(count))
    if refine and len(np.unique(data.times)) * refine * (refine if kind == PARTIAL else 1) > _MOST_NODES:
        raise InputError(f"That refinement makes more than {_MOST_NODES:,} nodes. Refine less.")
    while True:
        panels, positions = [], []
        for e, times in enumerate(data_times(data)):
            own = data.experiment == e
            if kind == BOUNDARY_VALUE:
                panels.append(_across(times, data.ends[e], refine, int(least), 1.0))
            elif jumps:
                edges = _onwards(np.union1d(times, jumps[e].marks), refine, least / len(SCHEMES[scheme]), 1.0, uneven)
                panels.append(np.union1d(edges, jumps[e].edges))
            else:
                panels.append(_onwards(times, refine, least / len(SCHEMES[scheme]), shrink, uneven))
            positions.append(
                _across(data.positions[own], data.ends[e], refine, _LEAST_PDE_POSITIONS, shrink)
                if kind == PARTIAL
                else np.zeros(1)
            )
        grid = Grid(model=model, scheme=scheme, panels=panels, positions=positions, jumps=jumps)
        if kind != PARTIAL or refine or grid.effort <= effort or shrink < _LEAST_SHRINK:
            return grid
        shrink *= _SHRINK


def _onwards(times: Floats, refine: int | None, wanted: float, shrink: float, uneven: bool) -> Floats:
    """The edges of about `wanted` panels in time, through the share `shrink` of the data's times."""
    if (kept := max(round(len(times) * shrink), round(wanted) + 1)) < len(times):
        times = times[np.linspace(0, len(times) - 1, kept).round().astype(int)]
    # Evenly in time and evenly between data, so that a long gap and an early transient both get nodes.
    shares = np.maximum(np.diff(times) / np.ptp(times), _LEAST_SHARE / (len(times) - 1))
    edges = divided(times, refine or np.maximum(np.round(wanted * shares), 1).astype(np.int64))
    if uneven:  # each panel is cut once more, no two alike
        cuts = _CUT_FROM + _CUT_RANGE * (_GOLDEN * np.arange(len(edges) - 1) % 1)
        edges = np.union1d(edges, edges[:-1] + np.diff(edges) * cuts)
    return edges


def _across(places: Floats, ends: Floats, refine: int | None, least: int, shrink: float) -> Floats:
    """Finite differences want even steps, so uneven data get an even grid, which is interpolated to them."""
    edges = np.union1d(places, ends)
    gaps = np.diff(edges)
    kept = max(round((len(edges) - 1) * shrink), least)
    if kept < len(gaps) or gaps.max() > _EVEN * gaps.min():
        edges = np.linspace(ends[0], ends[1], min(kept, len(gaps)) + 1)
    edges = divided(edges, refine or math.ceil(least / (len(edges) - 1)))
    if len(edges) < _LEAST_FOR_STENCILS:
        raise InputError(f"Finite differences need {_LEAST_FOR_STENCILS} nodes, not {len(edges)}. Raise --refine.")
    return edges
