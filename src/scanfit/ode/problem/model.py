"""A problem's unknowns, numbered, and its formulas, compiled."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from scanfit.formula.compile import Compiled, compile_formulas
from scanfit.formula.functions import compile_function
from scanfit.formula.parse import Term, name_term
from scanfit.ode.problem.definition import INITIAL_VALUE, Experiment, Problem, Quantity, profile_name
from scanfit.ode.problem.equations import Equations
from scanfit.optimize.constraints import Limits
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing


def initial_name(state: str) -> str:
    return f"{state}(0)"


def _guarded(term: Term, problem: Problem) -> Term:
    """Keep a state that cannot be negative, but may be rounded below zero, from spoiling a root, a power or a
    logarithm.
    """
    arguments = [_guarded(argument, problem) for argument in term.arguments]
    whole = term.kind == "^" and not arguments[1].names and float(arguments[1].evaluate({})).is_integer()
    if term.kind in ("sqrt", "log", "log2", "log10", "^") and not whole:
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


class Model:
    """The free values come first in one vector, and the fixed ones after them.

    Formulas see one experiment's *slots*: the parameters, the constants, and each state's initial
    value where that is a number or is fitted. `slots[e]` says where in the vector each one is.
    Only in an initial-value problem is a fitted initial value a free value: otherwise it is just
    one more unknown state. `start_of[e]` and `end_of[side]` say which of the formulas `starts`
    gives each state at the initial time and at the two boundaries, or hold -1.
    """

    def __init__(
        self, problem: Problem, experiments: Sequence[str], observables: Mapping[str, Term], notes: Notes
    ) -> None:
        self.problem, self.experiments, self.observables = problem, list(experiments), dict(observables)
        self.states = list(problem.states)
        self.lower, self.upper = np.array([[state.low, state.high] for state in problem.states.values()]).T.copy()
        self.slot_names = [*problem.parameters, *problem.constants, *map(initial_name, self.states)]
        self.free: dict[str, Quantity] = {}
        self.state_of: dict[str, tuple[int, int]] = {}  # of a fitted initial value: its experiment and state
        fixed: list[float] = []
        starts: dict[Term, int] = {}
        slots, start_of = [], []
        for number, name in enumerate(experiments):
            own, suffix = (
                problem.experiments.get(name, Experiment()),
                f"[{name}]" if len(experiments) > 1 else "",
            )
            sources: list[str | float] = []
            for key, quantity in problem.parameters.items():
                label = key + suffix * quantity.private
                sources.append(own.constants.get(key, quantity.low if quantity.low == quantity.high else label))
                self.free |= {label: quantity} if sources[-1] == label else {}
            sources += [own.constants.get(key, value) for key, value in problem.constants.items()]
            for i, state in enumerate(self.states):
                term, label = own.initial.get(state, problem.initial[state]), initial_name(state) + suffix
                if term is None and problem.kind != INITIAL_VALUE:
                    sources.append(0.0)
                    start_of.append(-1)
                    continue
                if term is None:
                    self.free[label], self.state_of[label] = problem.states[state], (number, i)
                sources.append(label if term is None else 0.0 if term.names else float(term.evaluate({})))
                start_of.append(
                    starts.setdefault(
                        term if term is not None and term.names else name_term(initial_name(state)),
                        len(starts),
                    )
                )
            slots.append(sources)
        self.names = [name for name in self.free if name not in self.state_of] + list(self.state_of)
        self.slots = np.zeros((len(experiments), len(self.slot_names)), np.int64)
        for (number, slot), source in np.ndenumerate(np.array(slots, object)):
            self.slots[number, slot] = (
                self.names.index(source) if isinstance(source, str) else len(self.names) + len(fixed)
            )
            fixed += [] if isinstance(source, str) else [source]
        self.end_of = np.array(
            [
                [starts.setdefault(end, len(starts)) if isinstance(end, Term) else -1 for end in side.values()]
                for side in problem.boundaries.sides
            ]
        )
        self.fixed, self.starts = np.array(fixed, float), list(starts)
        self.profiled = [state for state in self.states if name_term(profile_name(state)) in starts]
        self.inputs = [*self.states, *problem.derivatives, *problem.coordinates, *map(profile_name, self.profiled)]
        self.start_of = np.array(start_of).reshape(len(experiments), -1)
        self._compile(notes)
        self.limits, self.orders = self._limits(), self._orders()

    def _compile(self, notes: Notes) -> None:
        problem, inputs = self.problem, self.inputs
        varying = [*self.states, *problem.derivatives, *problem.parameters, *map(initial_name, self.states)]

        def compiled(terms: Sequence[Term]) -> Compiled:
            return compile_formulas([_guarded(term, problem) for term in terms], inputs, self.slot_names, varying)

        # A PDE's states follow its observables, so that their roughness can be a target.
        observed = [*self.observables.values(), *map(name_term, self.states if problem.space else ())]
        self.observe, self.start = compiled(observed), compiled(self.starts)
        if problem.function is None:
            self.slope = compiled(list(problem.equations.values()))
            used = {
                name
                for term in [*problem.equations.values(), *self.observables.values(), *self.starts]
                for name in term.names
            }
            if unused := [name for name in problem.parameters if name not in used]:
                notes.warn(f"No formula uses {listing(unused)}.")
        else:
            self.slope = _from_function(
                problem.function, len(self.states), len(problem.parameters), len(problem.constants)
            )
        functions = self.slope.pointwise, self.observe.pointwise, self.start.pointwise
        derived = np.array([self.states.index(state) for state, _ in problem.derivatives.values()], np.int64)
        self.equations = Equations(*functions, self.slots, self.fixed, derived, len(self.states), len(self.names))

    def _orders(self) -> list[int]:
        """Each state's highest derivative, less those whose coefficient is fixed at zero."""
        rng, nx, orders = np.random.default_rng(0), len(self.states), dict.fromkeys(self.states, 0)
        for e in range(len(self.experiments) if self.problem.derivatives else 0):
            probes = rng.normal(size=(len(self.inputs), 64)) * 10 ** rng.uniform(-3, 3, 64)
            slopes = self.slope.slopes(probes, self.slot_values(rng.uniform(0.5, 1.5, len(self.names)), e))
            for d, (state, order) in enumerate(self.problem.derivatives.values()):
                orders[state] = max(orders[state], order * bool(slopes[:, nx + d].any()))
        return list(orders.values())

    def slot_values(self, free: Floats, experiment: int) -> Floats:
        return np.concatenate([free, self.fixed])[self.slots[experiment]]

    def initial_states(self, free: Floats, experiment: int) -> Floats:
        return self.start(np.zeros((len(self.states) + 1, 1)), self.slot_values(free, experiment))[
            self.start_of[experiment], 0
        ]

    def _limits(self) -> Limits:
        n, rows = len(self.names), []
        probes = np.vstack([np.zeros(n), np.eye(n), np.random.default_rng(0).uniform(-9, 9, (3, n))])
        for term in self.problem.constraints:
            for experiment in range(len(self.experiments)):
                slots = np.array([self.slot_values(probe, experiment) for probe in probes]).T
                values = term.evaluate(dict(zip(self.slot_names, slots, strict=True))) + np.zeros(len(probes))
                normal = values[1 : n + 1] - values[0]
                if not np.allclose(
                    probes @ normal + values[0],
                    values,
                    rtol=1e-7,
                    atol=1e-9 * np.abs(values).max(),
                    equal_nan=False,
                ):
                    raise InputError(
                        f"{self.problem.at('fit', 'constraints')}: '{term.text}' is not linear in the parameters."
                    )
                if normal.any() or values[0] > 0:
                    rows.append([*normal, -values[0]])
        table = np.unique(np.array(rows).reshape(-1, n + 1), axis=0)
        lower, upper = (
            np.array([getattr(self.free[name], side) for name in self.names], float) for side in ("low", "high")
        )
        if len(table):
            from scipy.optimize import linprog

            if (
                not n
                or linprog(np.zeros(n), table[:, :n], table[:, n], bounds=np.column_stack([lower, upper])).status == 2
            ):
                raise InputError(
                    f"{self.problem.at('fit', 'constraints')}: no values meet all the inequalities and bounds."
                )
        return Limits(lower, upper, table[:, :n].copy(), table[:, n].copy())

    def components(self) -> tuple[list[int], list[int]]:
        """A label for each free value and each state, shared by all that formulas or inequalities tie together."""
        from scipy.sparse.csgraph import connected_components

        n, nx = len(self.names), len(self.states)
        links = np.zeros((n + nx, n + nx), bool)
        for slots, starts in zip(self.slots, self.start_of, strict=True):
            varying = n + np.append(np.arange(nx), self.equations.derived)
            node = np.concatenate(
                [varying, np.full(len(self.inputs) - len(varying), -1), np.where(slots < n, slots, -1)]
            )
            for (_, first, variables), rows in (
                (self.slope.pointwise, range(nx)),
                *((self.start.pointwise, rows) for rows in (starts, *self.end_of)),
                (self.observe.pointwise, range(len(self.observables))),
            ):
                for i, row in ((i, row) for i, row in enumerate(rows) if row >= 0):
                    own = [] if variables is self.observe.pointwise.variables else [n + i]
                    tied = [member for member in [*own, *node[variables[first[row] : first[row + 1]]]] if member >= 0]
                    links[tied[:1], tied] = True
        for normal in self.limits.normals:
            links[np.flatnonzero(normal)[:1], np.flatnonzero(normal)] = True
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
                if part := _guarded(term, self.problem).never_finite(values):
                    return InputError(
                        f"{self.problem.at(section, name)}: the term '{part.text}' is never finite. Check it, "
                        "and the bounds of what it uses."
                    )
        return InputError(
            "The equations or their derivatives are not finite at any random start. Give bounds or guesses for "
            "the parameters."
        )


def _from_function(function: Callable[..., Any], n_states: int, n_parameters: int, n_constants: int) -> Compiled:
    """Wrap `function(t, x, p)`, where p holds the parameters and then the constants."""
    stop = n_states + 1 + n_parameters + n_constants

    def adapt(compiled: Callable[..., Any]) -> Callable[..., None]:
        def point(variables: Floats, out: Floats) -> None:
            slopes = compiled(variables[n_states], variables[:n_states], variables[n_states + 1 : stop])
            for i in range(n_states):
                out[i] = slopes[i] if len(slopes) == n_states else math.nan

        return point

    return compile_function(
        function,
        adapt,
        n_states + 1,
        stop - n_states - 1,
        n_states,
        [*range(n_states), *range(n_states + 1, n_states + 1 + n_parameters)],
    )
