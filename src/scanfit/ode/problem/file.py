"""A problem file, read and checked."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Any

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.io.settings import Places, Settings
from scanfit.ode.problem.columns import Columns
from scanfit.ode.problem.definition import (
    BOUNDARY_VALUE,
    INITIAL_VALUE,
    PARTIAL,
    STATED,
    Experiment,
    Quantity,
    Settled,
    profile_name,
)
from scanfit.ode.problem.domain import NO_FLUX, first_order, read_boundaries
from scanfit.ode.problem.events import EventReader, Plan, entries_of
from scanfit.ode.problem.formulas import Formulas
from scanfit.ode.problem.impulses import impulse_time, split_impulses
from scanfit.ode.problem.observables import NOISE_KEYS, ObservableReader
from scanfit.ode.problem.quantities import read_quantity
from scanfit.ode.problem.tables import Tables
from scanfit.ode.problem.timeline import Timeline
from scanfit.runtime.errors import InputError, Notes, listing, unknown

_TABLES = (
    "data",
    "constants",
    "inputs",
    "definitions",
    "equations",
    "observables",
    "parameters",
    "states",
    "boundaries",
    "experiments",
    "fit",
)
_EVENTS = ("doses", "events")
_SECTIONS = (*_TABLES, *_EVENTS, "steady_state", "sbml")
_QUANTITY_KEYS = ("min", "max", "guess", "scale", "prior")
_EXPERIMENT_KEYS = ("constants", "initial", "initial_time", "file", *_EVENTS, "steady_state")


class ProblemFile(Settings):
    """The checked contents of a problem file, or of a mapping with the same structure.

    The attributes are as in a `Problem`, but lack what depends on the times of each experiment. `data`, unless None,
    stand in for the file's own. Unless it is `for_fitting`, the data are read only if the file cannot be understood
    without them.
    """

    def __init__(self, source: Any, data: Any, notes: Notes, *, for_fitting: bool = True) -> None:
        super().__init__(source, "problem")
        self.notes = notes
        self.for_fitting = for_fitting
        self.at = Places(self.at.name, _with_numbered_entries(self.text))
        contents = dict(self.contents)
        for section in contents:
            if section not in _SECTIONS:
                raise InputError(f"{self.at(section)}: {unknown('section', section, _SECTIONS)}")
        self.function: Callable[..., Any] | None = (
            contents.pop("equations") if callable(contents.get("equations")) else None
        )
        sections = {name: self.table(contents.get(name, {}), (), name) for name in _TABLES}
        self.sbml = None
        if "sbml" in contents:
            from scanfit.ode.problem.sbml.sections import include

            self.sbml = include(self, sections, notes)
            sections = self.sbml.sections
        fit = self.table(sections["fit"], ("weights", "constraints", *NOISE_KEYS), "fit")
        equations = first_order(sections["equations"], self)
        state_names = list(sections["states"] if self.function else equations)
        if not state_names:
            raise InputError(
                f"{self.at.name} has no "
                f"{'[states], which must name the states of the function' if self.function else '[equations]'}."
            )
        measured = [
            str(entry.get("column", name)) if isinstance(entry, Mapping) else name
            for name, entry in sections["observables"].items()
        ]
        self.tables = Tables(self, sections, data, measured or state_names, notes, needed=for_fitting)
        self.timeline = Timeline(self, self.tables, sections["experiments"], notes)
        self._check_distinct(state_names, sections)
        self._read_names(state_names, sections)
        self.plans: list[Plan] = []
        self._read_equations(equations, bool(sections["boundaries"]))
        self._read_states(state_names, sections["states"])
        self.boundaries = read_boundaries(self, sections["boundaries"], state_names, self._given)
        if self.kind == BOUNDARY_VALUE:  # where the derivative is a state, no flux gives it a value
            for side in self.boundaries.sides:
                side |= {f"{name}'": number_term(0) for name in side if side[name] == NO_FLUX and f"{name}'" in side}
        self._read_observables(sections["observables"], fit)
        self._read_experiments(sections["experiments"])
        self._read_constraints(fit.get("constraints", []))
        self._check_features()
        if self.formulas.undeclared:
            notes.info(f"There is no [parameters]: took {listing(self.formulas.undeclared)} as such, without bounds.")

    def _check_distinct(self, state_names: Sequence[str], sections: Mapping[str, Mapping[str, Any]]) -> None:
        if self.tables.space == self.tables.time:
            raise InputError(f"{self.at('data', 'space')}: '{self.tables.space}' is already the name of the time.")
        taken = dict(zip(self.tables.coordinates, ("the time", "the position"), strict=False))
        for section, names in (
            ("equations", state_names),
            *((name, sections[name]) for name in ("parameters", "constants", "inputs", "definitions")),
        ):
            for name in names:
                if name in taken:
                    raise InputError(f"{self.at(section, name)}: '{name}' is already the name of {taken[name]}.")
                taken[name] = f"one of the {'states' if section == 'equations' else section}"

    def _read_names(self, state_names: Sequence[str], sections: Mapping[str, Mapping[str, Any]]) -> None:
        self.columns = Columns(self, self.tables, self.timeline, self.notes)
        self.constants: dict[str, float] = {}
        for name, value in sections["constants"].items():
            if isinstance(value, Mapping):
                self.columns.add_constant(name, value)
            elif isinstance(value, str):
                raise InputError(
                    f"{self.at('constants', name)}: expected a finite number, not {value!r}. For a column, write "
                    f'{name} = {{ column = "{value}" }}. A formula goes under [definitions].'
                )
            else:
                self.constants[name] = self.number(value, "constants", name)
        for name, entry in sections["inputs"].items():
            self.columns.add_input(name, entry)
        self.parameters: dict[str, Quantity] = {}
        for name, entry in sections["parameters"].items():
            keys = "parameters", name
            entry = self.table(
                entry if isinstance(entry, Mapping) else {"guess": entry}, (*_QUANTITY_KEYS, "private"), *keys
            )
            self.parameters[name] = read_quantity(self, entry, *keys)
        self.formulas = Formulas(
            self,
            self.tables,
            self.columns,
            states=state_names,
            parameters=self.parameters,
            constants=self.constants,
            definitions=sections["definitions"],
        )

    def _read_equations(self, texts: Mapping[str, Any], has_boundaries: bool) -> None:
        formulas = self.formulas
        self.equations: dict[str, Term] = {}
        doses: dict[str, Plan] = {}
        for state, text in texts.items():
            keys = "equations", state
            term = formulas.term(text, *keys)
            self.equations[state], amounts = split_impulses(term, formulas.impulses, self.at(*keys))
            for name, amount in amounts.items():
                time = impulse_time(formulas.impulses[name], self.tables.time, self.at(*keys))
                formulas.restrict(time, (), "the time of a dose may use parameters and constants, but not", keys)
                doses.setdefault(name, Plan(keys=(*keys, name), starts=[time])).added[state] = amount
        self.plans += doses.values()
        used = {name for term in self.equations.values() for name in term.names}
        self.derivatives = {name: meaning for name, meaning in formulas.derivatives.items() if name in used}
        if self.tables.space:
            self.kind = PARTIAL
        elif self.derivatives or has_boundaries:
            self.kind = BOUNDARY_VALUE
        else:
            self.kind = INITIAL_VALUE
        if self.function and self.kind != INITIAL_VALUE:
            raise InputError("A Python function serves only for initial-value problems. Write the equations as text.")

    def _given(self, value: Any, *keys: str) -> Term:
        term = self.formulas.term(value, *keys)
        what = "a boundary" if keys[0] == "boundaries" else "an initial"
        allowed = self.tables.coordinates if self.tables.space else []
        self.formulas.restrict(term, allowed, f"{what} value may use parameters and constants, but not", keys)
        return term

    def _initial(self, state: str, value: Any, *keys: str) -> Term | None:
        word = value if isinstance(value, str) and not self.formulas.knows(value) else None
        if value is None or word == "free":
            return None
        if word is not None and re.fullmatch(r"steady([-_ ]state)?|equilibrium", word):
            raise InputError(
                f"{self.at(*keys)}: to begin at a steady state, add the section [steady_state], and give as `initial` "
                "the value from which the state settles, such as 0."
            )
        if word == "data" and self.tables.space:
            return name_term(profile_name(state))
        return self._given(value, *keys)

    def _read_states(self, names: Sequence[str], entries: Mapping[str, Any]) -> None:
        for name in entries:
            if name not in names:
                raise InputError(f"{self.at('states', name)}: {unknown('state', name, names)}")
        self.states: dict[str, Quantity] = {}
        self.initial: dict[str, Term | None] = {}
        self._unsaid: list[str] = []  # states whose initial value is fitted for want of a word on it
        for name in names:
            keys, entry = ("states", name), entries.get(name, {})
            entry = self.table(
                entry if isinstance(entry, Mapping) else {"initial": entry}, ("initial", *_QUANTITY_KEYS), *keys
            )
            state = self.states[name] = read_quantity(self, entry, *keys)
            term = self.initial[name] = self._initial(name, entry.get("initial"), *keys)
            if "initial" not in entry:
                self._unsaid.append(name)
            if term is not None and not term.names and not state.low <= term.evaluate({}) <= state.high:
                raise InputError(f"{self.at(*keys)}: the initial value is outside the bounds.")
            if "prior" in entry and (term is not None or state.prior is None):
                raise InputError(
                    f"{self.at(*keys)}: this prior cannot be the state's. Put it on a parameter, and name "
                    "that as `initial`."
                )

    def _read_observables(self, entries: Mapping[str, Any], fit: Mapping[str, Any]) -> None:
        if not entries:
            from_data = self.for_fitting or (set(fit) & set(NOISE_KEYS) and self.tables.readable)
            entries = {name: {} for name in (self._observed_states() if from_data else self.states)}
        reader = ObservableReader(self.formulas, self.tables, fit, self.notes)
        read = {name: reader.read(name, entry) for name, entry in entries.items()}
        self.weights, self.observables = reader.settled(read, self.kind)

    def _observed_states(self) -> list[str]:
        """Without [observables], each state that has a column is one."""
        sheets = self.tables.sheets
        present = {name for sheet in sheets for name in sheet.quantities}
        observed = [name for name in self.states if name in present]
        if not observed:
            raise InputError(
                f"{self.at('equations')}: no column of the data ({listing(sheets[0].quantities)}) is named after "
                "a state. Add [observables]; or, if the table has no header, `columns` under [data]."
            )
        if hidden := [name for name in self.states if name not in present]:
            self.notes.info(
                f"No column is named after {listing(hidden)}: took {'it' if len(hidden) == 1 else 'them'} as hidden."
            )
            unused = {name.casefold(): name for name in present - set(self.formulas.known)}
            for name in hidden:
                if name.casefold() in unused:
                    self.notes.warn(
                        f"The column '{unused[name.casefold()]}' is not used, as it differs from '{name}' in case."
                    )
        return observed

    def _read_experiments(self, section: Mapping[str, Any]) -> None:
        """`usual` is any experiment that has no entry."""
        entries = {name: self.table(entry, _EXPERIMENT_KEYS, "experiments", name) for name, entry in section.items()}
        events = EventReader(self.formulas, self.tables, self.timeline)
        for own, contents in ((None, self.contents), *entries.items()):
            above = () if own is None else ("experiments", own)
            for kind in (key for key in contents if key in _EVENTS):
                self.plans += [
                    events.read(kind, entry, keys, own) for keys, entry in entries_of(contents[kind], *above, kind)
                ]
        self.usual = Experiment(before=self._before(self.contents.get("steady_state", False), None, "steady_state"))
        self.experiments = {name: self._experiment(name, entry) for name, entry in entries.items()}

    def _settled(self, entry: Mapping[str, Any], *keys: str) -> Settled:
        allowed = [*self.formulas.constants, *self.parameters] or [""]
        keys = (*keys, "constants")
        return {
            name: value if isinstance(value, str) and value in self.parameters else self.number(value, *keys, name)
            for name, value in self.table(entry.get("constants", {}), allowed, *keys).items()
        }

    def _before(self, entry: Any, usual: Settled | None, *keys: str) -> Settled | None:
        if isinstance(entry, bool):
            return (usual or {}) if entry else None
        if isinstance(entry, Mapping) and (stray := [name for name in entry if self.formulas.knows(name)]):
            raise InputError(
                f"{self.at(*keys)}: the constants that hold while the states settle are written as constants = "
                f"{{ {stray[0]} = 0 }}. To change a state afterwards, use [[events]]."
            )
        return {**(usual or {}), **self._settled(self.table(entry, ("constants",), *keys), *keys)}

    def _experiment(self, name: str, entry: Mapping[str, Any]) -> Experiment:
        keys = "experiments", name
        initial = self.table(entry.get("initial", {}), list(self.states), *keys, "initial")
        before = self.usual.before
        if "steady_state" in entry:
            before = self._before(entry["steady_state"], before, *keys, "steady_state")
        return Experiment(
            initial={key: self._initial(key, value, *keys, "initial", key) for key, value in initial.items()},
            constants=self._settled(entry, *keys),
            before=before,
        )

    def _read_constraints(self, texts: Any) -> None:
        keys = "fit", "constraints"
        self.constraints = [
            side
            for text in ([texts] if isinstance(texts, str) else texts)
            for side in self.formulas.inequalities(str(text), *keys, example="k1 <= 2*k2")
        ]
        for side in self.constraints:
            self.formulas.restrict(side, (), "an inequality may use parameters and constants, but not", keys)

    def _check_features(self) -> None:
        """Refuse what cannot go together."""
        settling = [own for own in (self.usual, *self.experiments.values()) if own.before is not None]
        unsaid = [name for name in self._unsaid if any(name not in own.initial for own in settling)]
        timed = {"doses or events": self.plans, "inputs that vary": self.columns.inputs, "steady state": settling}
        if self.kind != INITIAL_VALUE and (used := [what for what, own in timed.items() if own]):
            raise InputError(f"{self.at.name}: a PDE or a boundary-value problem can have no {used[0]}.")
        if self.function and (self.columns.inputs or any(plan.duration or plan.rate for plan in self.plans)):
            raise InputError("A Python function can have no inputs or infusions. Write the equations as text.")
        if unsaid:
            raise InputError(
                f"{self.at('states')}: give the value from which {listing(unsaid)} settles to the steady state, as in "
                f'{unsaid[0]} = {{ initial = 0 }}. Where it sets a total that is conserved, it may be "free".'
            )
        priors = [
            (section, name)
            for section, quantities in (("parameters", self.parameters), ("states", self.states))
            for name, quantity in quantities.items()
            if quantity.prior
        ]
        if priors and self.kind != INITIAL_VALUE:
            raise InputError(f"{self.at(*priors[0])}: a PDE or a boundary-value problem takes bounds, but no prior.")
        if priors and self.weights != STATED:
            raise InputError(
                f"{self.at(*priors[0])}: a prior is weighed against the likelihood, so the noise must be stated. Under "
                '[fit], write noise = "normal" in place of any `weights`.'
            )


def _with_numbered_entries(text: str) -> str:
    """Each [[doses]] as [doses.1] and so on, so that a message finds the right one."""
    numbers: dict[str, Any] = {}
    return re.sub(
        r"(?m)^[ \t]*\[\[([^\]\n]+)\]\]",
        lambda found: f"[{found[1].strip()}.{next(numbers.setdefault(found[1].strip(), count(1)))}]",
        text,
    )
