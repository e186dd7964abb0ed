"""From the measurements and the priors to the arrays of the compiled likelihood."""

import math

import numpy as np

from scanfit.formula.compile import Compiled, Pointwise, compile_formulas
from scanfit.formula.parse import name_term
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.noise import LAPLACE, NEGATIVE_BINOMIAL, NORMAL, POISSON
from scanfit.ode.problem.priors import VALUE
from scanfit.ode.solving.dynamics import (
    IS_LAPLACE,
    IS_NEGATIVE_BINOMIAL,
    IS_NORMAL,
    IS_POISSON,
    WEIGHTED,
    Dynamics,
    Priors,
    Readings,
)
from scanfit.runtime.arrays import Ints

_FAMILIES = {NORMAL: IS_NORMAL, LAPLACE: IS_LAPLACE, POISSON: IS_POISSON, NEGATIVE_BINOMIAL: IS_NEGATIVE_BINOMIAL}
_BASES = {"linear": 0.0, "log": 1.0, "log10": math.log(10)}


def observation(model: CompiledModel, data: Data) -> Compiled:
    entries = data.observables.values()
    terms = [entry.term for entry in entries] + [entry.noise.sigma for entry in entries if entry.noise]
    holders = model.problem.placeholders
    varying = [name for name, own in zip(holders, data.row_parameters.T, strict=True) if (own >= 0).any()]
    return model.compiled(terms, [*model.inputs, *holders], varying)


def build_readings(model: CompiledModel, data: Data, dynamics: Dynamics, course_of: Ints) -> Readings:
    courses, nx, n_free = dynamics.courses, len(model.states), len(model.names)
    points = np.zeros(len(data.times), np.int64)
    given = np.zeros((len(data.times), len(model.problem.inputs)))
    for e, course in enumerate(course_of):
        own, first = data.experiment == e, courses.point_first[course]
        times = courses.point_times[first : courses.point_first[course + 1]]
        points[own] = first + np.searchsorted(times, data.times[own])
        for k, known in enumerate(model.given_inputs(e).values()):
            given[own, k] = known.at(data.times[own])
    places = np.where(data.row_parameters >= 0, model.slots[data.experiment[:, None], data.row_parameters], -1)
    numbers = np.where(places >= 0, np.append(np.zeros(n_free), model.fixed)[places], data.row_numbers)
    holders = np.where(places < n_free, places, -1)
    keys = np.column_stack([points, holders, np.nan_to_num(numbers)])
    _, rows, reading = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    own_courses = course_of[data.experiment[rows]]
    noises = [entry.noise for entry in data.observables.values()]
    observe = observation(model, data).pointwise
    return Readings(
        observe=observe,
        inputs=np.ascontiguousarray(np.column_stack([np.zeros((len(points), nx)), data.times, given, numbers])[rows].T),
        first=np.searchsorted(own_courses, np.arange(len(courses.widths) + 1)),
        courses=own_courses,
        points=points[rows],
        holders=np.ascontiguousarray(holders[rows].T),
        families=np.array([_FAMILIES[noise.distribution] if noise else WEIGHTED for noise in noises], np.int64),
        bases=np.array([_BASES[noise.scale] if noise else 0.0 for noise in noises]),
        reading=np.ascontiguousarray(reading.ravel(), np.int64),
        observable=np.ascontiguousarray(data.observable, np.int64),
        weights=data.weights * data.unit,
        priors=_priors(model, observe),
        stated=int(model.problem.by_likelihood),
    )


def _priors(model: CompiledModel, unused: Pointwise) -> Priors:
    """Without priors, any function will do, as it is never called."""
    priors = {name: prior for name in model.names if (prior := model.free[name].prior)}
    costs = [prior.cost.substitute({VALUE: name_term(name)}) for name, prior in priors.items()]
    return Priors(
        costs=compile_formulas(costs, [], model.names, list(priors)).pointwise if priors else unused,
        places=np.array([model.names.index(name) for name in priors], np.int64),
        least=np.array([prior.cost.evaluate({VALUE: prior.mode}) for prior in priors.values()], float),
        widths=np.array([prior.width for prior in priors.values()], float),
    )
