"""The doses and events of a problem file."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from scanfit.formula.parse import Term, name_term
from scanfit.ode.problem.clock import Times
from scanfit.ode.problem.formulas import Formulas, row_name
from scanfit.ode.problem.sheets import Sheet
from scanfit.ode.problem.tables import Tables
from scanfit.ode.problem.timeline import Timeline
from scanfit.runtime.errors import InputError, listing, unknown

_TIME_KEYS = ("at", "time", "times")
_REPEAT_KEYS = ("every", "count", "until")
_SHARED_KEYS = (*_TIME_KEYS, *_REPEAT_KEYS, "lag", "file", "when", "experiments", "measured")
_KEYS = {"doses": ("state", "amount", "duration", "rate", *_SHARED_KEYS), "events": ("set", "add", *_SHARED_KEYS)}
_DATE_OR_CLOCK = re.compile(r"\d+:\d\d|^\d{4}-\d\d-\d\d|^\d+([./-])\w+\1\d{4}|^\d+ [A-Za-z]+ \d+$")


@dataclass(kw_only=True)
class Plan:
    """An entry of [[doses]] or [[events]], before it is laid out in time. `keys` say where it stands.

    It happens at its `starts`; or else at the rows of its `sheets`, whose `columns` its formulas use; or else on its
    `condition`. `listed` has values that go with the starts. An amount that is `added` over a `duration`, or at a
    `rate`, is infused. `measured` is "before" or "after" it, where the file says so.
    """

    keys: tuple[str, ...]
    added: dict[str, Term] = field(default_factory=dict)
    assigned: dict[str, Term] = field(default_factory=dict)
    starts: list[Term | Times] = field(default_factory=list)
    listed: dict[str, list[float]] = field(default_factory=dict)
    sheets: list[Sheet] = field(default_factory=list)
    own_table: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    condition: Term | None = None
    lag: Term | None = None
    every: Term | None = None
    count: Term | None = None
    until: Term | Times | None = None
    duration: Term | None = None
    rate: Term | None = None
    experiments: list[str] | None = None
    measured: str | None = None

    @property
    def name(self) -> str:
        return ".".join(self.keys)


def entries_of(section: Any, *keys: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each entry with its keys, from a list of tables, one table, or tables with names."""
    if isinstance(section, list | tuple):
        yield from (((*keys, str(number)), entry) for number, entry in enumerate(section, 1))
    elif isinstance(section, Mapping) and not set(section) & set(_KEYS[keys[-1]]):
        yield from (((*keys, str(name)), entry) for name, entry in section.items())
    else:
        yield keys, section


class EventReader:
    def __init__(self, formulas: Formulas, tables: Tables, timeline: Timeline) -> None:
        self._formulas = formulas
        self._settings = formulas.settings
        self._tables = tables
        self._timeline = timeline

    def read(self, section: str, entry: Any, keys: tuple[str, ...], experiment: str | None = None) -> Plan:
        """`experiment` is the one under which the entry stands, if any."""
        where = self._settings.at(*keys)
        if not isinstance(entry, Mapping):
            example = 'state = "gut", amount = 100' if section == "doses" else "set = { x = 0 }"
            raise InputError(
                f"{where}: write each under its own [[{section}]], with settings such as {example}, at = 12."
            )
        entry = self._settings.table(entry, _KEYS[section], *keys)
        plan = Plan(keys=keys, measured=entry.get("measured"))
        if plan.measured not in (None, "before", "after"):
            raise InputError(f'{where}: `measured` is "before" or "after".')
        chosen = entry.get("experiments") if experiment is None else experiment
        if chosen is not None:
            plan.experiments = [str(name) for name in _listed(chosen)]
        if "when" in entry:
            self._read_condition(plan, entry)
        else:
            self._read_occasions(plan, entry)
        if section == "doses":
            self._read_dose(plan, entry)
        else:
            self._read_changes(plan, entry)
        self._read_timing(plan, entry)
        if not (plan.starts or plan.condition or plan.own_table or plan.columns):
            raise InputError(
                f'{where}: say when it happens: at = [0, 12]; or at = 0, every = 12; or when = "x > 5"; or give a '
                "`file` with a row for each time, or an amount that is a column of the data."
            )
        return plan

    def _term(self, plan: Plan, value: Any, *keys: str) -> Term:
        """A formula, in which the plan's table has a say. A list has a number for each start."""
        keys = (*plan.keys, *keys)
        if isinstance(value, list | tuple | np.ndarray):
            if len(value) != len(plan.starts):
                raise InputError(
                    f"{self._settings.at(*keys)}: a list here needs a number for each of the listed times."
                )
            name = row_name(f"list {len(plan.listed)}")
            plan.listed[name] = [self._settings.number(each, *keys) for each in value]
            return name_term(name)
        columns = {row_name(column): column for sheet in plan.sheets for column in sheet.quantities}
        local = {column: name_term(name) for name, column in columns.items()}
        if isinstance(value, str) and value in local and not self._formulas.knows(value):
            value = f"`{value}`"
        term = self._formulas.term(value, *keys, local=local)
        plan.columns |= {name: columns[name] for name in term.names if name in columns}
        return term

    def _timing(self, plan: Plan, value: Any, key: str) -> Term:
        term = self._term(plan, value, key)
        rule = f"`{key}` may use parameters, constants and the columns of its table, but not"
        self._formulas.restrict(term, [*plan.columns, *plan.listed], rule, (*plan.keys, key))
        return term

    def _moment(self, plan: Plan, value: Any, key: str) -> Term | Times:
        if isinstance(value, dt.date | dt.time) or (isinstance(value, str) and _DATE_OR_CLOCK.search(value)):
            return self._timeline.written(value, *plan.keys, key)
        return self._timing(plan, value, key)

    def _read_occasions(self, plan: Plan, entry: Mapping[str, Any]) -> None:
        where = self._settings.at(*plan.keys)
        given = [key for key in _TIME_KEYS if key in entry]
        if len(given) > 1 or ("file" in entry and given not in ([], ["time"])):
            raise InputError(f"{where}: give the times once: as `at`, or as the rows of a `file`.")
        if "file" in entry:
            plan.sheets = [self._tables.other(entry, *plan.keys)]
            plan.own_table = True
        elif given:
            plan.starts = [self._moment(plan, value, given[0]) for value in _listed(entry[given[0]])]
        elif self._tables.named:
            plan.sheets = self._tables.sheets

    def _read_condition(self, plan: Plan, entry: Mapping[str, Any]) -> None:
        keys = (*plan.keys, "when")
        extra = [key for key in entry if key not in ("when", "state", "amount", "set", "add")]
        if extra or plan.experiments is not None:
            raise InputError(
                f"{self._settings.at(*keys)}: an event on a condition happens at once, and in every experiment, so it "
                f"takes no {listing(extra or ['experiments'])}. Its condition may use the time, and a constant that "
                "differs between experiments."
            )
        plan.condition = self._condition(str(entry["when"]), keys)
        self._restrict(plan, plan.condition, keys)

    def _condition(self, text: str, keys: Sequence[str]) -> Term:
        """A term that is not negative where the condition holds."""
        for word, kind in (("or", "max"), ("and", "min")):
            parts = _split_outside_brackets(text, word)
            if len(parts) > 1:
                return _joined(kind, [self._condition(part, keys) for part in parts], text)
        inner = text.strip()[1:-1]
        if text.strip() == f"({inner})" and len(_split_outside_brackets(f"{inner} or ", "or")) > 1:
            return self._condition(inner, keys)
        sides = self._formulas.inequalities(text, *keys, example="x > 5")
        return _joined("min", [Term("-", side.arguments[::-1], text=text) for side in sides], text)

    def _restrict(self, plan: Plan, term: Term, keys: Sequence[str]) -> None:
        formulas = self._formulas
        allowed = [*formulas.states, *formulas.inputs, self._tables.time, *plan.columns, *plan.listed]
        formulas.restrict(term, allowed, "an event may use no derivative, such as", keys)

    def _state(self, name: Any, *keys: str) -> str:
        if name not in self._formulas.states:
            hint = ""
            if self._formulas.knows(str(name)):
                hint = f' To let {name} jump, make it a state, with {name} = "0" under [equations].'
            raise InputError(f"{self._settings.at(*keys)}: {unknown('state', name, self._formulas.states)}{hint}")
        return str(name)

    def _read_dose(self, plan: Plan, entry: Mapping[str, Any]) -> None:
        where = self._settings.at(*plan.keys)
        sizes = [key for key in ("amount", "duration", "rate") if key in entry]
        if "state" not in entry or sizes in ([], ["duration"], ["rate"]) or len(sizes) == 3:
            raise InputError(
                f'{where}: a dose needs its state and amount, such as state = "gut" and amount = 100. An infusion '
                "needs two of `amount`, `duration` and `rate`."
            )
        state = self._state(entry["state"], *plan.keys, "state")
        if sizes == ["amount"]:
            plan.added[state] = self._term(plan, entry["amount"], "amount")
            self._restrict(plan, plan.added[state], (*plan.keys, "amount"))
            return
        terms = {key: self._timing(plan, entry[key], key) for key in sizes}
        plan.duration = terms.get("duration")
        plan.rate = None if plan.duration else terms["rate"]
        plan.added[state] = terms.get("amount") or Term("*", (terms["rate"], terms["duration"]))

    def _read_changes(self, plan: Plan, entry: Mapping[str, Any]) -> None:
        for key, changes in (("set", plan.assigned), ("add", plan.added)):
            for name, value in self._settings.table(entry.get(key, {}), (), *plan.keys, key).items():
                changes[self._state(name, *plan.keys, key)] = term = self._term(plan, value, key, name)
                self._restrict(plan, term, (*plan.keys, key))
        if not (plan.assigned or plan.added) or set(plan.assigned) & set(plan.added):
            raise InputError(
                f"{self._settings.at(*plan.keys)}: say once what happens to each state that changes, as in "
                'set = { x = "x/2" } or add = { x = 5 }.'
            )

    def _read_timing(self, plan: Plan, entry: Mapping[str, Any]) -> None:
        plan.lag, plan.every, plan.count = (
            self._timing(plan, entry[key], key) if key in entry else None for key in ("lag", "every", "count")
        )
        if "until" in entry:
            plan.until = self._moment(plan, entry["until"], "until")
        if (plan.count or plan.until) and (not plan.every or (plan.count and plan.until)):
            raise InputError(
                f"{self._settings.at(*plan.keys)}: to repeat it, write every = 12, with either count = 4 (the first "
                "included), or until = 48, or neither."
            )


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def _joined(kind: str, terms: Sequence[Term], text: str) -> Term:
    return reduce(lambda a, b: Term(kind, (a, b), text=text), terms)


def _split_outside_brackets(text: str, word: str) -> list[str]:
    """Nothing is split once a bracket has closed that was not opened."""
    parts, start, depth = [], 0, 0
    for found in re.finditer(rf"[()]|\b{word}\b|{'&+' if word == 'and' else '[|]+'}", text):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth < 0:
            return [text]
        if depth == 0 and found[0] != ")":
            parts.append(text[start : found.start()])
            start = found.end()
    return [*parts, text[start:]]
