"""The outer problem over continuous positions, for DIRECT.

The chromosomes are laid end to end on one axis, far enough apart that the least distance between
loci never binds across them. Loci are kept in that order, and a *wiring* says which interact.
"""

from typing import Any, NamedTuple

import numpy as np

from scanfit.optimize.direct import Domain, Settings, minimise
from scanfit.optimize.objective import Problem, objective, objective_function
from scanfit.qtl.searching.least_squares import Fit, Regressor, own_copy, unexplained
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import kernel
from scanfit.runtime.pointers import keep, pointer_to, view
from scanfit.runtime.tasks import task

_NUDGE_CM = 1e-9  # so that rounding cannot put a chromosome's start on the one before


class Curves(NamedTuple):
    """The cubics of the whole genome."""

    starts: Floats  # of the segments, and then infinity
    near: Ints  # for each whole cM of the axis, a segment at or before it
    shape: Ints  # (segments, 2): scores and terms
    rows: Ints  # (segments, scores, terms)
    powers: Floats  # (segments, scores, terms, 4)


class Landscape(NamedTuple):
    """What `height` reads."""

    curves: Curves
    wirings: Ints  # (wirings, interactions, 2)
    fit: Fit
    tolerance: float


@objective_function
def height(data: Any, wiring: int, x: Any, n_loci: int) -> float:
    """RSS1/RSS0 of the loci at the coordinates x."""
    keep_compact()
    landscape: Landscape = data[0]
    curves, loci = landscape.curves, landscape.fit.loci
    for j in range(n_loci):
        at = x[j] + _NUDGE_CM
        segment = curves.near[np.uint64(at)]
        while curves.starts[segment + 1] <= at:
            segment += 1
        g, z = np.uint64(segment), x[j] - curves.starts[segment]
        loci.shape[j, 0], loci.shape[j, 1] = curves.shape[g, 0], curves.shape[g, 1]
        for s in range(curves.shape[g, 0]):
            for t in range(curves.shape[g, 1]):
                loci.rows[j, s, t] = curves.rows[g, s, t]
                upper = curves.powers[g, s, t, 2] + z * curves.powers[g, s, t, 3]
                loci.weight[j, s, t] = curves.powers[g, s, t, 0] + z * (curves.powers[g, s, t, 1] + z * upper)
    pairs = landscape.wirings[wiring]
    return unexplained(landscape.fit, n_loci, pairs, len(pairs), landscape.tolerance)


class Terrain(NamedTuple):
    """What a task makes its own `Landscape` from."""

    curves: Curves
    wirings: Ints
    regressor: Regressor
    height: int  # the address of that function


def new_terrain(curves: Curves, wirings: Ints, regressor: Regressor) -> Terrain:
    example = Landscape(curves=curves, wirings=wirings, fit=Fit(0, 0, regressor.loci), tolerance=0.0)
    return Terrain(curves=curves, wirings=wirings, regressor=regressor, height=height.address(example))


class Searches(NamedTuple):
    """A search for each trait or permutation in `targets`."""

    terrain: Terrain
    domain: Domain
    settings: Settings
    targets: Floats
    points: Floats
    tallies: Floats


@task
def search_trait(data: Any, number: int, pulse: Any) -> float:
    keep_compact()
    job: Searches = data[0]
    terrain = job.terrain
    regressor = own_copy(terrain.regressor, job.targets[number])
    fit = Fit(regressor.address, pointer_to(regressor), regressor.loci)
    landscape = Landscape(terrain.curves, terrain.wirings, fit, regressor.tables.tolerance)
    problem = Problem(terrain.height, pointer_to(landscape))
    minimise(problem, job.domain, job.settings, job.points[number], job.tallies[number], view(pulse, 2))
    keep(landscape)
    keep(regressor)
    return 1.0


@kernel
def heights(terrain: Terrain, points: Floats) -> Floats:
    """RSS1/RSS0 at each row of `points`, as the search sees it."""
    regressor = terrain.regressor
    fit = Fit(regressor.address, pointer_to(regressor), regressor.loci)
    landscape = Landscape(terrain.curves, terrain.wirings, fit, regressor.tables.tolerance)
    problem = Problem(terrain.height, pointer_to(landscape))
    values = np.empty(len(points))
    for i in range(len(points)):
        values[i] = objective(problem, 0, points[i])
    keep(landscape)
    keep(regressor)
    return values
