"""A problem file, read and checked."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from scanfit.formula.parse import DEEPEST, MOST_PARTS, Term, name_term, number_term, parse, with_pi
from scanfit.io.settings import Settings
from scanfit.ode.problem.definition import (
    BOUNDARY_VALUE,
    INITIAL_VALUE,
    PARTIAL,
    WEIGHTS,
    Experiment,
    Observable,
    Origin,
    Problem,
    Quantity,
    profile_name,
)
from scanfit.ode.problem.domain import NO_FLUX, derivative_names, first_order, read_boundaries
from scanfit.runtime.errors import InputError, listing, unknown

_SECTIONS = (
    "data",
    "constants",
    "definitions",
    "equations",
    "observables",
    "parameters",
    "states",
    "boundaries",
    "experiments",
    "fit",
)
_DATA_KEYS = ("file", "dataset", "columns", "time", "space", "initial_time", "experiment")


@dataclass(frozen=True)
class Measured:
    """`sigma` and `weight` are numbers, or the names of columns."""

    term: Term
    column: str
    sigma: float | str = 1.0
    weight: float | str = 1.0


class ProblemFile(Settings):
    """The checked contents of a problem file, or of a mapping with the same structure.

    `initial[state]` is None where the initial value is fitted. `function` stands in for `equations`
    where the user gave a Python function. `derivatives` gives the state and the order of each one
    that the equations use.
    """

    def __init__(self, source: Any) -> None:
        super().__init__(source, "problem")
        settings = dict(self.contents)
        for section in settings:
            if section not in _SECTIONS:
                raise InputError(f"{self.at(section)}: {unknown('section', section, _SECTIONS)}")
        self.function: Callable[..., Any] | None = (
            settings.pop("equations") if callable(settings.get("equations")) else None
        )
        self._read({name: self.table(settings.get(name, {}), (), name) for name in _SECTIONS})

    def checked(self, observables: Mapping[str, Observable]) -> Problem:
        return Problem(
            origin=Origin(at=self.at, contents=self.contents, text=self.text, hashes=self.hashes),
            kind=self.kind,
            time=self.time,
            space=self.space,
            initial_time=self.initial_time,
            states=self.states,
            initial=self.initial,
            parameters=self.parameters,
            constants=self.constants,
            equations=self.equations,
            function=self.function,
            derivatives=self.derivatives,
            boundaries=self.boundaries,
            observables=observables,
            experiments=self.experiments,
            constraints=self.constraints,
            weights=self.weights,
        )

    def _read(self, sections: dict[str, dict[str, Any]]) -> None:
        self._read_data(sections["data"])
        fit = self.table(sections["fit"], ("weights", "constraints"), "fit")
        self.weights = str(fit.get("weights", "normalised")).replace("normalized", "normalised")
        if self.weights not in WEIGHTS:
            raise InputError(f"{self.at('fit', 'weights')}: {unknown('weights', self.weights, WEIGHTS)}")
        self.constants = {name: self.number(value, "constants", name) for name, value in sections["constants"].items()}
        self.parameters: dict[str, Quantity] = {}
        for name, entry in sections["parameters"].items():
            entry = self.table(
                entry if isinstance(entry, Mapping) else {"guess": entry},
                ("min", "max", "guess", "private"),
                "parameters",
                name,
            )
            self.parameters[name] = self._quantity(entry, "parameters", name)
        equations = first_order(sections["equations"], self)
        state_names = list(sections["states"] if self.function else equations)
        if not state_names:
            raise InputError(
                f"{self.at.name} has no "
                f"{'[states], which must name the states of the function' if self.function else '[equations]'}."
            )
        self._check_distinct(state_names, sections)
        self._definitions: dict[str, Term] = {}
        self._known = [*state_names, *self.parameters, *self.constants, *self.coordinates]
        spellings = self._add_spellings(state_names)
        for name, text in sections["definitions"].items():
            self._definitions[name] = self._term(text, "definitions", name)
        self.equations = {name: self._term(text, "equations", name) for name, text in equations.items()}
        used = {name for term in self.equations.values() for name in term.names}
        self.derivatives = {name: meaning for name, meaning in spellings.items() if name in used}
        if self.space:
            self.kind = PARTIAL
        elif self.derivatives or sections["boundaries"]:
            self.kind = BOUNDARY_VALUE
        else:
            self.kind = INITIAL_VALUE
        if self.function and self.kind != INITIAL_VALUE:
            raise InputError("A Python function serves only for initial-value problems. Write the equations as text.")
        self._read_states(state_names, sections["states"])
        self.boundaries = read_boundaries(self, sections["boundaries"], state_names, self._given)
        if self.kind == BOUNDARY_VALUE:  # where the derivative is a state, no flux gives it a value
            for side in self.boundaries.sides:
                side |= {f"{name}'": number_term(0) for name in side if side[name] == NO_FLUX and f"{name}'" in side}
        self.observables = {name: self._observable(name, entry) for name, entry in sections["observables"].items()}
        self.files: dict[str, str] = {}
        self.experiments = {name: self._experiment(name, entry) for name, entry in sections["experiments"].items()}
        texts = fit.get("constraints", [])
        self.constraints = [
            side for text in ([texts] if isinstance(texts, str) else texts) for side in self._inequalities(str(text))
        ]

    def _read_data(self, section: dict[str, Any]) -> None:
        self.data = self.table(section, _DATA_KEYS, "data")
        for key in ("file", "dataset", "time", "space", "experiment"):
            if not isinstance(self.data.get(key, ""), str | os.PathLike):
                raise InputError(f"{self.at('data', key)}: this must be text in quotation marks.")
        columns = self.data.get("columns", [])
        if (
            isinstance(columns, str)
            or not isinstance(columns, Iterable)
            or not all(isinstance(name, str) for name in columns)
        ):
            raise InputError(f'{self.at("data", "columns")}: this must be a list of names, such as ["t", "x"].')
        self.time = str(self.data.get("time", "t"))
        self.space = str(self.data["space"]) if "space" in self.data else None
        self.coordinates = [self.time, self.space] if self.space else [self.time]
        self.initial_time = (
            self.number(self.data["initial_time"], "data", "initial_time") if "initial_time" in self.data else None
        )

    def _quantity(self, entry: Mapping[str, Any], *keys: str) -> Quantity:
        low = self.number(entry.get("min", -math.inf), *keys, "min", infinite=True)
        high = self.number(entry.get("max", math.inf), *keys, "max", infinite=True)
        if low > high or low == math.inf or high == -math.inf:
            raise InputError(f"{self.at(*keys)}: the bounds are crossed: min is {low:g} and max is {high:g}.")
        guess = entry.get("guess")
        if guess is not None:
            ends = [
                self.number(value, *keys, "guess")
                for value in (guess if isinstance(guess, list | tuple) else [guess, guess])
            ]
            if len(ends) != 2 or ends[0] > ends[1] or ends[1] < low or ends[0] > high:
                raise InputError(f"{self.at(*keys)}: guess must be a number or a range [low, high] within the bounds.")
            guess = max(ends[0], low), min(ends[1], high)
        return Quantity(low=low, high=high, guess=guess, private=bool(entry.get("private", False)))

    def _check_distinct(self, state_names: Sequence[str], sections: Mapping[str, Mapping[str, Any]]) -> None:
        if self.space == self.time:
            raise InputError(f"{self.at('data', 'space')}: '{self.space}' is already the name of the time.")
        taken = dict(zip(self.coordinates, ("the time", "the position"), strict=False))
        for section, names in (
            ("equations", state_names),
            *((name, sections[name]) for name in ("parameters", "constants", "definitions")),
        ):
            for name in names:
                if name in taken:
                    raise InputError(f"{self.at(section, name)}: '{name}' is already the name of {taken[name]}.")
                taken[name] = f"one of the {'states' if section == 'equations' else section}"

    def _add_spellings(self, states: Sequence[str]) -> dict[str, tuple[str, int]]:
        """Make the derivatives known, and t and x, unless the user gave those names to something else.

        Returns the derivatives under one spelling each.
        """
        short = dict(zip("tx", self.coordinates, strict=False))
        short |= {f"{name[:-1]}_t": name for name in states if name.endswith("'") and name[-2] != "'"}
        usual: dict[tuple[str, int], str] = {}
        for name, (state, order) in derivative_names(states, self.time, self.space).items():
            if name not in self._known:
                own = state + "'" * order
                short[name] = own if own in states and not self.space else usual.setdefault((state, order), name)
        self._definitions |= {name: name_term(meant) for name, meant in short.items() if name not in self._known}
        self._derivatives = list(usual.values())
        return {name: meaning for meaning, name in usual.items()}

    def _term(self, text: Any, *keys: str) -> Term:
        """A formula in states, their derivatives, parameters, constants and the coordinates."""
        if not isinstance(text, str):
            return number_term(self.number(text, *keys))
        term = parse(text, self.at(*keys)).substitute(self._definitions)
        if term.size > MOST_PARTS or term.depth > DEEPEST:
            raise InputError(
                f"{self.at(*keys)}: with its definitions put in, this has {term.size:,} parts and is {term.depth} "
                f"deep. The limits are {MOST_PARTS:,} and {DEEPEST}. Simplify it."
            )
        term = with_pi(term, self._known)
        for name in term.names:
            if name not in (*self._known, *self._derivatives):
                defined = [key for key, meant in self._definitions.items() if meant.kind != "name"]
                hint = " A PDE needs `space` under [data]." if re.search(r"_x+$", name) and not self.space else ""
                raise InputError(f"{self.at(*keys)}: {unknown('name', name, [*self._known, *defined])}{hint}")
        return term

    def _restrict(self, term: Term, allowed: Sequence[str], rule: str, keys: Sequence[str]) -> None:
        if others := [name for name in term.names if name not in (*self.parameters, *self.constants, *allowed)]:
            raise InputError(f"{self.at(*keys)}: {rule} {listing(others)}.")

    def _given(self, value: Any, *keys: str) -> Term:
        term = self._term(value, *keys)
        what = "a boundary" if keys[0] == "boundaries" else "an initial"
        allowed = self.coordinates if self.space else []
        self._restrict(term, allowed, f"{what} value may use parameters and constants, but not", keys)
        return term

    def _initial(self, state: str, value: Any, *keys: str) -> Term | None:
        word = value if isinstance(value, str) and value not in self._known else None
        if value is None or word == "free":
            return None
        return name_term(profile_name(state)) if word == "data" and self.space else self._given(value, *keys)

    def _read_states(self, names: Sequence[str], entries: Mapping[str, Any]) -> None:
        for name in entries:
            if name not in names:
                raise InputError(f"{self.at('states', name)}: {unknown('state', name, names)}")
        self.states: dict[str, Quantity] = {}
        self.initial: dict[str, Term | None] = {}
        for name in names:
            entry = entries.get(name, {})
            entry = self.table(
                entry if isinstance(entry, Mapping) else {"initial": entry},
                ("initial", "min", "max", "guess"),
                "states",
                name,
            )
            state = self.states[name] = self._quantity(entry, "states", name)
            term = self.initial[name] = self._initial(name, entry.get("initial"), "states", name)
            if term is not None and not term.names and not state.low <= term.evaluate({}) <= state.high:
                raise InputError(f"{self.at('states', name)}: the initial value is outside the bounds.")

    def _observable(self, name: str, entry: Any) -> Measured:
        keys = "observables", name
        entry = self.table(
            entry if isinstance(entry, Mapping) else {"formula": entry},
            ("formula", "column", "sigma", "weight"),
            *keys,
        )
        sizes = {
            key: entry[key] if isinstance(entry[key], str) else self.number(entry[key], *keys, key)
            for key in ("sigma", "weight")
            if key in entry
        }
        term = self._term(entry.get("formula", f"`{name}`"), *keys)
        self._restrict(term, [*self.states, *self.coordinates], "an observable may use no derivative, such as", keys)
        return Measured(term, str(entry.get("column", name)), **sizes)

    def _experiment(self, name: str, entry: Any) -> Experiment:
        keys = "experiments", name
        entry = self.table(entry, ("constants", "initial", "initial_time", "file"), *keys)
        constants = self.table(
            entry.get("constants", {}), [*self.constants, *self.parameters] or [""], *keys, "constants"
        )
        initial = self.table(entry.get("initial", {}), list(self.states), *keys, "initial")
        if entry.get("file"):
            self.files[name] = str(entry["file"])
        return Experiment(
            constants={key: self.number(value, *keys, "constants", key) for key, value in constants.items()},
            initial={key: self._initial(key, value, *keys, "initial", key) for key, value in initial.items()},
            initial_time=self.number(entry["initial_time"], *keys, "initial_time") if "initial_time" in entry else None,
        )

    def _inequalities(self, text: str) -> list[Term]:
        """Terms that must not be positive, from a chain such as `a <= b <= 2*c`."""
        parts = re.split(r"(<=?|>=?)", text)
        if len(parts) < 3:
            raise InputError(f"{self.at('fit', 'constraints')}: '{text}' is not an inequality, such as 'k1 <= 2*k2'.")
        sides = [self._term(part, "fit", "constraints") for part in parts[::2]]
        for side in sides:
            self._restrict(side, (), "an inequality may use parameters and constants, but not", ("fit", "constraints"))
        return [
            Term("-", (a, b) if sign[0] == "<" else (b, a), text=text)
            for a, sign, b in zip(sides, parts[1::2], sides[1:], strict=False)
        ]
