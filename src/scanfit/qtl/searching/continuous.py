"""The outer problem over continuous positions, for DIRECT.

The chromosomes are laid end to end on one axis, far enough apart that the least distance between
loci never binds across them. Loci are kept in that order, and a *wiring* says which interact.
"""

from typing import Any, NamedTuple

import numpy as np

from scanfit.optimize.direct import Domain, Settings, minimise
from scanfit.optimize.objective import Problem, objective, objective_function
from scanfit.qtl.searching.least_squares import Tables, Work, unexplained, work_like
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import kernel
from scanfit.runtime.pointers import keep, pointer_to, view
from scanfit.runtime.tasks import task


class Curves(NamedTuple):
    """The cubics of the whole genome."""

    starts: Floats  # of the segments, and then infinity
    near: Ints  # for each whole cM of the axis, a segment at or before it
    shape: Ints  # (segments, 2): scores and terms
    rows: Ints  # (segments, scores, terms)
    powers: Floats  # (segments, scores, terms, 4)


class Landscape(NamedTuple):
    tables: Tables
    curves: Curves
    wirings: Ints  # (wirings, interactions, 2)
    targets: Floats
    work: Work


@objective_function
def height(data: Any, wiring: int, x: Any, n_loci: int) -> float:
    landscape: Landscape = data[0]
    curves, work = landscape.curves, landscape.work
    for j in range(n_loci):
        at = x[j] + 1e-9  # so that rounding cannot put a chromosome's start on the one before
        segment = curves.near[np.uint64(at)]
        while curves.starts[segment + 1] <= at:
            segment += 1
        g, z = np.uint64(segment), x[j] - curves.starts[segment]
        work.shape[j, 0], work.shape[j, 1] = curves.shape[g, 0], curves.shape[g, 1]
        for s in range(curves.shape[g, 0]):
            for t in range(curves.shape[g, 1]):
                work.rows[j, s, t] = curves.rows[g, s, t]
                upper = curves.powers[g, s, t, 2] + z * curves.powers[g, s, t, 3]
                work.weight[j, s, t] = curves.powers[g, s, t, 0] + z * (curves.powers[g, s, t, 1] + z * upper)
    return unexplained(
        landscape.tables,
        landscape.targets,
        work,
        n_loci,
        landscape.wirings[wiring],
        landscape.tables.tolerance,
    )


class Searches(NamedTuple):
    """A search for each trait or permutation in `targets`. `landscape` is a pattern for each task's own."""

    landscape: Landscape
    height: int  # the address of that function
    domain: Domain
    settings: Settings
    targets: Floats
    points: Floats
    tallies: Floats


@task
def search_trait(data: Any, number: int, pulse: Any) -> float:
    job: Searches = data[0]
    shared = job.landscape
    landscape = Landscape(shared.tables, shared.curves, shared.wirings, job.targets[number], work_like(shared.work))
    problem = Problem(job.height, pointer_to(landscape))
    minimise(problem, job.domain, job.settings, job.points[number], job.tallies[number], view(pulse, 2))
    keep(landscape)
    return 1.0


@kernel
def heights(landscape: Landscape, address: int, points: Floats) -> Floats:
    """RSS1/RSS0 at each row of `points`, as the search sees it."""
    problem, values = Problem(address, pointer_to(landscape)), np.empty(len(points))
    for i in range(len(points)):
        values[i] = objective(problem, 0, points[i])
    keep(landscape)
    return values
