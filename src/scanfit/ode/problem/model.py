"""A problem's unknowns, numbered, and its formulas, compiled."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from scanfit.formula.compile import Compiled, compile_formulas
from scanfit.formula.functions import compile_function
from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import INITIAL_VALUE, Experiment, Input, Problem, Quantity, Settled, profile_name
from scanfit.ode.problem.equations import Equations
from scanfit.ode.problem.noise import COUNTS
from scanfit.ode.problem.switches import Timeline, event_formulas, find_switches, held_before, timeline
from scanfit.optimize.constraints import Limits
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, Notes, listing
from scanfit.runtime.properties import cached_property

_PROBES = 64  # random points, over six decades, at which a derivative's coefficient is looked for
_LINEAR_RELATIVE, _LINEAR_ABSOLUTE = 1e-7, 1e-9  # an inequality is linear if it departs by no more than rounding
_LOGARITHMS = ("log", "log2", "log10")
_INFEASIBLE = 2  # a status of SciPy's linprog


def initial_name(state: str) -> str:
    return f"{state}(0)"


def guarded(term: Term, problem: Problem) -> Term:
    """Keep a state that cannot be negative, but may be rounded below zero, from spoiling a root, a power or a
    logarithm.
    """
    arguments = [guarded(argument, problem) for argument in term.arguments]
    whole = term.kind == "^" and not arguments[1].names and float(arguments[1].evaluate({})).is_integer()
    if term.kind in ("sqrt", "^", *_LOGARITHMS) and not whole:
        # A root or a power of a bare state says by itself that the state is not negative.
        bounded = [
            name
            for name in arguments[0].names
            if name in problem.states and (problem.states[name].low >= 0 or term.kind in ("sqrt", "^"))
        ]
        simple = all(part.kind in ("name", "number", "+", "*", "/", "^", "positive") for part in arguments[0].walk())
        if bounded and simple:
            arguments[0] = arguments[0].substitute(
                {name: Term("positive", (name_term(name),), text=name) for name in bounded}
            )
    return Term(term.kind, tuple(arguments), term.value, term.text)


def _without_poles(term: Term, problem: Problem) -> Term:
    """A saturated rate x/(K + x) has a pole at -K, which a state that cannot be negative may yet be rounded past."""
    arguments = [_without_poles(argument, problem) for argument in term.arguments]
    if term.kind == "/" and arguments[1].kind == "+":
        both = [name for name in arguments[1].names if name in arguments[0].names and name in problem.states]
        floors = {name: Term("max", (name_term(name), number_term(0)), text=name) for name in both}
        floors = {name: floor for name, floor in floors.items() if problem.states[name].low >= 0}
        arguments = [argument.substitute(floors) for argument in arguments]
    return Term(term.kind, tuple(arguments), term.value, term.text)


class CompiledModel:
    """The free values come first in one vector, and the fixed ones after them.

    Formulas see one experiment's *slots*: the parameters, the constants, and each state's initial
    value where that is a number or is fitted. `slots[e]` says where in the vector each one is.
    Only in an initial-value problem is a fitted initial value a free value: otherwise it is just
    one more unknown state. `start_of[e]` and `end_of[side]` say which of the formulas `starts`
    gives each state at the initial time and at the two boundaries, or hold -1.

    A placeholder in an observable has a slot too, with the value that the experiment's first such measurement in
    `data` gives it. That serves for curves and for the homotopy; the likelihood takes each measurement's own.

    Each function is compiled when it is first used. The `switched_` ones are for the integrator: they take the
    modes of the `switches` as inputs, and are the same code as the others if there are none.
    """

    def __init__(
        self,
        problem: Problem,
        experiments: Sequence[str],
        observables: Mapping[str, Term],
        notes: Notes,
        data: Data | None = None,
    ) -> None:
        self.problem = problem
        self.experiments = list(experiments)
        self.states = list(problem.states)
        self.lower, self.upper = np.array([[state.low, state.high] for state in problem.states.values()]).T.copy()
        holders = {
            f"{holder}({name})": (j, k)
            for j, (name, term) in enumerate(observables.items())
            for k, holder in enumerate(problem.placeholders)
            if holder in term.names
        }
        self.observables = {
            name: term.substitute({holder: name_term(f"{holder}({name})") for holder in problem.placeholders})
            for name, term in observables.items()
        }
        self.slot_names = [*problem.parameters, *problem.constants, *holders, *map(initial_name, self.states)]
        self.free: dict[str, Quantity] = {}
        self.state_of: dict[str, tuple[int, int]] = {}  # of a fitted initial value: its experiment and state
        self._start_numbers: dict[Term, int] = {}
        sources, before, start_of = [], {}, []
        for number, name in enumerate(experiments):
            own = self._experiment(number)
            suffix = f"[{name}]" if len(experiments) > 1 else ""
            settled = self._sources(own.constants, suffix)
            held = [_placeholder_source(data, number, j, k, settled) for j, k in holders.values()]
            initial, formulas = self._initial_sources(own, suffix, number)
            sources.append([*settled, *held, *initial])
            start_of.append(formulas)
            if own.before is not None:
                before[number] = [*self._sources({**own.constants, **own.before}, suffix), *held, *initial]
        self.names = [name for name in self.free if name not in self.state_of] + list(self.state_of)
        places, self.fixed = self._places([*sources, *before.values()])
        self.slots = places[: len(sources)].copy()
        self.slots_before = dict(zip(before, places[len(sources) :], strict=True))  # while an experiment settles
        self.moved = [name for name, own in zip(self.slot_names, places.T, strict=True) if own.min() < len(self.names)]
        self.start_of = np.array(start_of)
        ends = [side.values() for side in problem.boundaries.sides]
        self.end_of = np.array([[self._start(end) if isinstance(end, Term) else -1 for end in side] for side in ends])
        self.starts = list(self._start_numbers)
        self.profiled = [state for state in self.states if name_term(profile_name(state)) in self._start_numbers]
        self.inputs = [*self.states, *problem.derivatives, *problem.coordinates, *map(profile_name, self.profiled)]
        self.inputs += problem.inputs
        self.switches = find_switches(problem, self.moved)
        conditions = [f"condition({number})" for number in range(len(self.switches.conditions))]
        self.switched_inputs = [*self.inputs, *self.switches.known, *self.switches.watched, *conditions]
        self.switched_inputs += problem.event_columns
        self._warn_of_unused(notes)
        self.limits, self.orders = self._limits(), self._orders()

    def _start(self, term: Term) -> int:
        """The number of a formula among `starts`, to which it is added if it is new."""
        return self._start_numbers.setdefault(term, len(self._start_numbers))

    def _experiment(self, number: int) -> Experiment:
        return self.problem.experiments.get(self.experiments[number], Experiment())

    def _sources(self, settled: Settled, suffix: str) -> list[str | float]:
        """Of the parameters and the constants. A slot's source is the name of a free value, or a fixed number."""
        problem = self.problem

        def source(meant: str | float) -> str | float:
            if not isinstance(meant, str):
                return meant
            if meant in problem.constants:
                return problem.constants[meant]
            quantity = problem.parameters[meant]
            if quantity.low == quantity.high:
                return quantity.low
            label = meant + suffix if quantity.private else meant
            self.free[label] = quantity
            return label

        return [source(settled.get(name, name)) for name in (*problem.parameters, *problem.constants)]

    def _initial_sources(self, experiment: Experiment, suffix: str, number: int) -> tuple[list[str | float], list[int]]:
        """For each state, the source of its slot, and which of `starts` gives its initial value."""
        sources: list[str | float] = []
        formulas = []
        for i, state in enumerate(self.states):
            term = experiment.initial.get(state, self.problem.initial[state])
            own_slot = name_term(initial_name(state))
            if term is None and self.problem.kind != INITIAL_VALUE:  # just one more unknown state
                sources.append(0.0)
                formulas.append(-1)
            elif term is None:
                label = initial_name(state) + suffix
                self.free[label] = self.problem.states[state]
                self.state_of[label] = number, i
                sources.append(label)
                formulas.append(self._start(own_slot))
            elif term.names:
                sources.append(0.0)
                formulas.append(self._start(term))
            else:  # a number goes in the slot, so that another needs no compiling
                sources.append(float(term.evaluate({})))
                formulas.append(self._start(own_slot))
        return sources, formulas

    def _places(self, sources: list[list[str | float]]) -> tuple[Ints, Floats]:
        """Where in the vector each slot is, and the fixed values."""
        slots = np.zeros((len(sources), len(self.slot_names)), np.int64)
        fixed: list[float] = []
        for e, own in enumerate(sources):
            for slot, source in enumerate(own):
                if isinstance(source, str):
                    slots[e, slot] = self.names.index(source)
                else:
                    slots[e, slot] = len(self.names) + len(fixed)
                    fixed.append(source)
        return slots, np.array(fixed, float)

    def _warn_of_unused(self, notes: Notes) -> None:
        problem = self.problem
        if problem.function or problem.placeholders:  # either may use any parameter
            return
        terms = [*problem.equations.values(), *self.observables.values(), *self.starts]
        terms += event_formulas(problem, self.switches)
        terms += [entry.noise.sigma for entry in problem.observables.values() if entry.noise]
        used: set[str | float] = {name for term in terms for name in term.names}
        for own in problem.experiments.values():
            used |= {*own.constants.values(), *(own.before or {}).values()}
        if unused := [name for name in problem.parameters if name not in used]:
            notes.warn(f"No formula uses {listing(unused)}.")

    def compiled(self, terms: Sequence[Term], inputs: Sequence[str], varying: Sequence[str] = ()) -> Compiled:
        """With derivatives by the states, by whatever may be free, and by the `varying` inputs."""
        problem = self.problem
        always = [*self.states, *problem.derivatives, *problem.parameters, *map(initial_name, self.states)]
        by = dict.fromkeys([*always, *self.moved, *varying])
        return compile_formulas([guarded(term, problem) for term in terms], inputs, self.slot_names, list(by))

    @cached_property
    def slope(self) -> Compiled:
        problem = self.problem
        if problem.function is None:
            return self.compiled(list(problem.equations.values()), self.inputs)
        return _from_function(problem, len(self.inputs))

    @cached_property
    def observe(self) -> Compiled:
        """A PDE's states follow its observables, so that their roughness can be a target."""
        states = map(name_term, self.states if self.problem.space else ())
        return self.compiled([*self.observables.values(), *states], self.inputs)

    @cached_property
    def start(self) -> Compiled:
        return self.compiled(self.starts, self.inputs)

    @cached_property
    def switched_slope(self) -> Compiled:
        if self.problem.function:
            return _from_function(self.problem, len(self.switched_inputs))
        return self.compiled(
            [_without_poles(term, self.problem) for term in self.switches.equations], self.switched_inputs
        )

    @cached_property
    def switched_start(self) -> Compiled:
        return self.compiled(self.starts, self.switched_inputs)

    @cached_property
    def event_formulas(self) -> Compiled:
        """Where there are none, any function will do, as it is never called."""
        if not (self.problem.events or self.switches.watched):
            return self.switched_start
        timed = [self.problem.time, *self.problem.inputs]
        return self.compiled(event_formulas(self.problem, self.switches), self.switched_inputs, timed)

    @cached_property
    def derived(self) -> Ints:
        """The state that each derivative is taken of."""
        return np.array([self.states.index(state) for state, _ in self.problem.derivatives.values()], np.int64)

    @cached_property
    def equations(self) -> Equations:
        return Equations(
            slope=self.slope.pointwise,
            observe=self.observe.pointwise,
            start=self.start.pointwise,
            slots=self.slots,
            fixed=self.fixed,
            derived=self.derived,
            n_states=len(self.states),
            n_free=len(self.names),
        )

    def given_inputs(self, e: int) -> dict[str, Input]:
        return {name: self._experiment(e).inputs[name] for name in self.problem.inputs}

    def _fixed_values(self, places: Ints) -> dict[str, float]:
        """The value of each slot; NaN where it is free."""
        values = np.append(np.full(len(self.names), np.nan), self.fixed)[places]
        return dict(zip(self.slot_names, values, strict=True))

    def timeline(self, e: int, times: Floats) -> Timeline:
        known = list(self.switches.known.values())
        return timeline(self.problem.time, self.given_inputs(e), known, self._fixed_values(self.slots[e]), times)

    def timeline_before(self, e: int, start: float) -> Timeline:
        known, constants = list(self.switches.known.values()), self._fixed_values(self.slots_before[e])
        if self.problem.clock_runs_before:
            return timeline(self.problem.time, self.given_inputs(e), known, constants, np.array([start, np.inf]))
        return held_before(self.problem.time, self.given_inputs(e), known, constants, start)

    def occasions(self, e: int) -> tuple[list[int], Floats]:
        """An experiment's timed events and their rows, in the order of their times if every free value were 0."""
        problem, schedule = self.problem, self._experiment(e).schedule
        constants = dict(zip(self.slot_names, self.slot_values(np.zeros(len(self.names)), e), strict=True))
        events, tables, times = [], [np.empty((0, len(problem.event_columns)))], [np.empty(0)]
        for number, event in enumerate(problem.events):
            if event.time is not None and event.name in schedule:
                table = np.asarray(schedule[event.name], float)
                columns = dict(zip(problem.event_columns, table.T, strict=True))
                events += [number] * len(table)
                tables.append(table)
                times.append(event.time.evaluate(constants | columns) + np.zeros(len(table)))
        order = np.argsort(np.concatenate(times), kind="stable")
        return [events[row] for row in order], np.vstack(tables)[order]

    def _orders(self) -> list[int]:
        """Each state's highest derivative, less those whose coefficient is fixed at zero."""
        rng = np.random.default_rng(0)
        nx = len(self.states)
        orders = dict.fromkeys(self.states, 0)
        if not self.problem.derivatives:
            return list(orders.values())
        for e in range(len(self.experiments)):
            probes = rng.normal(size=(len(self.inputs), _PROBES)) * 10 ** rng.uniform(-3, 3, _PROBES)
            slopes = self.slope.slopes(probes, self.slot_values(rng.uniform(0.5, 1.5, len(self.names)), e))
            for d, (state, order) in enumerate(self.problem.derivatives.values()):
                if slopes[:, nx + d].any():
                    orders[state] = max(orders[state], order)
        return list(orders.values())

    def slot_values(self, free: Floats, experiment: int) -> Floats:
        return np.concatenate([free, self.fixed])[self.slots[experiment]]

    def named(self, free: Floats, experiment: int, times: Floats, states: Floats) -> dict[str, Any]:
        """All that a formula of an initial-value problem may use. The states have shape (states, times)."""
        given = [known.at(times) for known in self.given_inputs(experiment).values()]
        values = [*states, times, *given, *self.slot_values(free, experiment)]
        return dict(zip([*self.inputs, *self.slot_names], values, strict=True))

    def evaluated(self, term: Term, values: Mapping[str, Any]) -> Any:
        """In NumPy, as the compiled code would."""
        return guarded(term, self.problem).evaluate(values)

    def initial_states(self, slots: Floats, experiment: int, time: float) -> Floats:
        values = {name: known.at(time) for name, known in self.given_inputs(experiment).items()}
        values |= {self.problem.time: np.asarray(time), **dict(zip(self.slot_names, slots, strict=True))}
        return np.array([self.starts[row].evaluate(values) for row in self.start_of[experiment]], float)

    @cached_property
    def spans_decades(self) -> bool:
        """Whether the fit cares for small values of the states as it does for large ones."""
        noises = [entry.noise for entry in self.problem.observables.values() if entry.noise]
        if any(noise.scale != "linear" or noise.distribution in COUNTS for noise in noises):
            return True
        logarithms = [part for term in self.observables.values() for part in term.walk() if part.kind in _LOGARITHMS]
        return any(
            name in self.states for term in [*logarithms, *(noise.sigma for noise in noises)] for name in term.names
        )

    def _limits(self) -> Limits:
        n, rows = len(self.names), []
        # Zero and the unit vectors give an inequality's coefficients, and a few random points show if it is linear.
        probes = np.vstack([np.zeros(n), np.eye(n), np.random.default_rng(0).uniform(-9, 9, (3, n))])
        for term in self.problem.constraints:
            for experiment in range(len(self.experiments)):
                slots = np.array([self.slot_values(probe, experiment) for probe in probes]).T
                values = term.evaluate(dict(zip(self.slot_names, slots, strict=True))) + np.zeros(len(probes))
                normal = values[1 : n + 1] - values[0]
                if not np.allclose(
                    probes @ normal + values[0],
                    values,
                    rtol=_LINEAR_RELATIVE,
                    atol=_LINEAR_ABSOLUTE * np.abs(values).max(),
                    equal_nan=False,
                ):
                    raise InputError(
                        f"{self.problem.at('fit', 'constraints')}: '{term.text}' is not linear in the parameters."
                    )
                if normal.any() or values[0] > 0:
                    rows.append([*normal, -values[0]])
        table = np.unique(np.array(rows).reshape(-1, n + 1), axis=0)
        lower = np.array([self.free[name].low for name in self.names], float)
        upper = np.array([self.free[name].high for name in self.names], float)
        if len(table):
            from scipy.optimize import linprog

            bounds = np.column_stack([lower, upper])
            if not n or linprog(np.zeros(n), table[:, :n], table[:, n], bounds=bounds).status == _INFEASIBLE:
                raise InputError(
                    f"{self.problem.at('fit', 'constraints')}: no values meet all the inequalities and bounds."
                )
        return Limits(lower=lower, upper=upper, normals=table[:, :n].copy(), offsets=table[:, n].copy())

    def components(self) -> tuple[list[int], list[int]]:
        """A label for each free value and each state, shared by all that formulas or inequalities tie together."""
        from scipy.sparse.csgraph import connected_components

        n, nx = len(self.names), len(self.states)
        links = np.zeros((n + nx, n + nx), bool)

        def tie(members: list[int]) -> None:
            links[members[:1], members] = True

        def used(function: Compiled, output: int, member_of: Ints) -> list[int]:
            first = function.pointwise.first
            members = member_of[function.pointwise.variables[first[output] : first[output + 1]]]
            return [member for member in members if member >= 0]

        for slots, starts in zip(self.slots, self.start_of, strict=True):
            # Which free value or state each variable of the formulas is, or -1.
            varying = n + np.append(np.arange(nx), self.derived)
            coordinates = np.full(len(self.inputs) - len(varying), -1)
            member_of = np.concatenate([varying, coordinates, np.where(slots < n, slots, -1)])
            for i in range(nx):
                tie([n + i, *used(self.slope, i, member_of)])
                for output in (starts[i], *self.end_of[:, i]):
                    if output >= 0:
                        tie([n + i, *used(self.start, output, member_of)])
            for j in range(len(self.observables)):
                tie(used(self.observe, j, member_of))
        for normal in self.limits.normals:
            tie(list(np.flatnonzero(normal)))
        labels = connected_components(links, directed=False)[1].tolist()
        return labels[:n], labels[n:]

    def explain_failure(self, free: Floats, inputs: Floats) -> InputError:
        """Name the term that is not finite for any of some starts. `inputs` has shape (inputs, starts, nodes)."""
        slots = np.array([self.slot_values(row, 0) for row in free]).T[:, :, None]
        values = dict(zip([*self.inputs, *self.slot_names], [*inputs, *slots], strict=True))
        initial = {
            state: self.starts[row] for state, row in zip(self.states, self.start_of[0], strict=True) if row >= 0
        }
        for section, terms in (
            ("states", initial),
            ("equations", self.problem.equations),
            ("observables", self.observables),
        ):
            for name, term in terms.items():
                if part := guarded(term, self.problem).never_finite(values):
                    return InputError(
                        f"{self.problem.at(section, name)}: the term '{part.text}' is never finite. Check it, "
                        "and the bounds of what it uses."
                    )
        return InputError(
            "The equations or their derivatives are not finite at any random start. Give bounds or guesses for "
            "the parameters."
        )


def _placeholder_source(
    data: Data | None, e: int, observable: int, k: int, parameters: list[str | float]
) -> str | float:
    if data is None:
        return math.nan
    rows = np.flatnonzero(data.observable == observable)
    row = rows[np.argmax(data.experiment[rows] == e)]
    parameter = int(data.row_parameters[row, k])
    return parameters[parameter] if parameter >= 0 else float(data.row_numbers[row, k])


def _from_function(problem: Problem, n_inputs: int) -> Compiled:
    """Wrap `function(t, x, p)`, where p holds the parameters and then the constants."""
    assert problem.function is not None
    n_states, n_parameters = len(problem.states), len(problem.parameters)
    stop = n_inputs + n_parameters + len(problem.constants)

    def adapt(compiled: Callable[..., Any]) -> Callable[..., None]:
        def point(variables: Floats, out: Floats) -> None:
            slopes = compiled(variables[n_states], variables[:n_states], variables[n_inputs:stop])
            for i in range(n_states):
                out[i] = slopes[i] if len(slopes) == n_states else math.nan

        return point

    varying = [*range(n_states), *range(n_inputs, n_inputs + n_parameters)]
    return compile_function(problem.function, adapt, n_inputs, stop - n_inputs, n_states, varying)
