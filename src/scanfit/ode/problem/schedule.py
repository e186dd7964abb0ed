"""Doses and events, laid out in time for each experiment."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from scanfit.formula.parse import Term, name_term
from scanfit.io.settings import Settings
from scanfit.ode.problem.clock import Times
from scanfit.ode.problem.definition import Event, Settled
from scanfit.ode.problem.events import Plan
from scanfit.ode.problem.timeline import Timeline
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, listing

TIME = "(time)"  # the part of an occasion's time that is known before the fit
_REPEAT = "(repeat)"  # how many came before it in its series
_START = "(start)"  # which of the listed times began that series
_MOST_OCCASIONS = 100_000
_SAME_TIME = 1e-12  # of the times' size: a dose at 3*0.1 is meant to be at the measurement at 0.3
_JUST_AFTER = 1e-9  # of the times' size: too short to matter, and long enough to integrate over

Rows: TypeAlias = dict[str, Floats]


def infusion_name(state: str) -> str:
    """The state that holds the rate at which another is being infused."""
    return f"{state} (infusion)"


class _Part(NamedTuple):
    """One of a plan's events: for the series that begin at some `starts`, with the role "jump", "on" or "off"."""

    event: Event
    starts: list[int]
    role: str


def _sum(*terms: Term | None) -> Term:
    first, *rest = filter(None, terms)
    return Term("+", (first, _sum(*rest)), text=first.text) if rest else first


class Schedule:
    """One plan's events and occasions. `unknown` are the names whose values only the fit will give.

    What is known of a time is worked out here, and the rest becomes the event's formula.
    """

    def __init__(self, plan: Plan, unknown: Collection[str], settings: Settings, timeline: Timeline) -> None:
        self.plan = plan
        self._unknown = set(unknown)
        self._timeline = timeline
        self._where = settings.at(*plan.keys)
        self._duration = plan.duration
        if plan.rate:
            self._duration = Term("/", (*plan.added.values(), plan.rate), text=plan.rate.text)
        for key, term in (("count", plan.count), ("until", plan.until)):
            if self._open(term):
                raise InputError(f"{self._where}: `{key}` cannot be fitted. Give it as a number.")
        if plan.every and not plan.count and (self._open(plan.every) or any(map(self._open, plan.starts))):
            raise InputError(f"{self._where}: where the first time or the interval is fitted, give the `count` too.")
        self._parts = self._find_parts()
        self.events = [part.event for part in self._parts]

    def _open(self, term: Term | Times | None) -> Term | None:
        """The term, if it cannot be worked out yet."""
        return term if isinstance(term, Term) and self._unknown & set(term.names) else None

    def _find_parts(self) -> list[_Part]:
        plan = self.plan
        jump = plan.assigned | {state: _sum(name_term(state), amount) for state, amount in plan.added.items()}
        if plan.condition:
            return [_Part(Event(name=plan.name, changes=jump, condition=plan.condition), [], "jump")]
        roles = {"jump": jump}
        if self._duration:
            ((state, amount),) = plan.added.items()
            flow, rate = infusion_name(state), plan.rate or Term("/", (amount, self._duration), text=amount.text)
            roles |= {role: {flow: Term(sign, (name_term(flow), rate))} for role, sign in (("on", "+"), ("off", "-"))}
        known = [i for i, start in enumerate(plan.starts) if not self._open(start)] if plan.starts else [0]
        groups = [(known, None)] if known else []
        fitted = [([i], self._open(start)) for i, start in enumerate(plan.starts) if self._open(start)]
        every = self._open(plan.every)
        later = _sum(name_term(TIME), self._open(plan.lag), every and Term("*", (name_term(_REPEAT), every)))
        parts = []
        for number, (starts, start) in enumerate([*groups, *fitted]):
            for role, changes in roles.items():
                time = _sum(later, start, self._open(self._duration) if role == "off" else None)
                parts.append(
                    _Part(Event(name=f"{plan.name} {number} {role}", changes=changes, time=time), starts, role)
                )
        return parts

    def first_time(self, experiment: str, constants: Settled) -> float:
        """The earliest of the times that are listed or tabled. A lag is counted from there."""
        rows = self._beginnings(experiment, constants)
        fitted = [i for i, start in enumerate(self.plan.starts) if self._open(start)]
        return float(rows[TIME][~np.isin(rows[_START], fitted)].min(initial=np.inf))

    def occasions(self, experiment: str, constants: Settled, times: Floats) -> dict[str, Rows]:
        """By event. `times` are the experiment's initial time and those of its measurements, in order."""
        plan = self.plan
        rows = self._beginnings(experiment, constants)
        if not len(rows[TIME]):
            return {}
        if plan.every:
            rows = self._repeated(rows, experiment, constants, times[-1])
        if plan.lag and not self._open(plan.lag):
            rows[TIME] = rows[TIME] + self._known(plan.lag, rows, constants)
        infused, lasting = self._infusions(rows, constants)
        for name, column in rows.items():
            if not np.isfinite(column).all():
                what = f"the column '{plan.columns[name]}'" if name in plan.columns else "its time"
                raise InputError(f"{self._where}: {what} must be a finite number each time that this happens.")
        found = {}
        for event, starts, role in self._parts:
            chosen = np.isin(rows[_START], starts) & (infused != (role == "jump"))
            when = rows[TIME] + lasting if role == "off" else rows[TIME]
            if chosen.any():
                own = rows | {TIME: self._beside(when, times[np.isfinite(times)])}
                found[event.name] = {name: column[chosen] for name, column in own.items()}
        return found

    def _known(self, term: Term, rows: Rows, constants: Settled) -> Floats:
        return np.asarray(term.evaluate({**constants, **rows}) + np.zeros(len(rows[TIME])))

    def _beginnings(self, experiment: str, constants: Settled) -> Rows:
        """A row for each listed time, or each row of the table."""
        plan = self.plan
        if plan.condition or (plan.experiments is not None and experiment not in plan.experiments):
            return {TIME: np.zeros(0), _START: np.zeros(0)}
        if not plan.starts:
            return self._tabled(experiment)
        rows = {name: np.array(values) for name, values in plan.listed.items()}
        rows |= {TIME: np.zeros(len(plan.starts)), _START: np.arange(len(plan.starts), dtype=float)}
        for i, start in enumerate(plan.starts):
            if isinstance(start, Times):
                rows[TIME][i] = self._timeline.elapsed(start, experiment, self._where)[0]
            elif not self._open(start):
                rows[TIME][i] = start.evaluate(constants)
        return rows

    def _tabled(self, experiment: str) -> Rows:
        """A row is passed over if its amount is blank or zero. A column without gaps, such as a weight, has no say."""
        plan = self.plan
        changes = [*plan.added.values(), *plan.assigned.values()]
        amounts = [name for name in plan.columns if any(name in term.names for term in changes)]
        if not (amounts or plan.own_table):
            amounts = list(plan.columns)
        factors = [name for name in amounts if not plan.assigned and all(_vanishes(term, name) for term in changes)]
        parts: list[Rows] = [{name: np.zeros(0) for name in (TIME, *plan.columns)}]
        for sheet in plan.sheets:
            if not all(map(sheet.has, plan.columns.values())):
                continue
            columns = {name: sheet.numeric(column) for name, column in plan.columns.items()}
            blank = {name: np.isnan(columns[name]) for name in amounts}
            zero = {name: (columns[name] == 0) & (name in factors) for name in amounts}
            sparse = [blank[name] | zero[name] for name in amounts if (blank[name] | zero[name]).any()]
            wanted = (
                ~np.all(sparse, axis=0) & ~np.any([*zero.values()], axis=0)
                if sparse
                else np.ones(len(sheet.frame), bool)
            )
            sheet.require_experiments(wanted)
            rows = sheet.rows_in(experiment)
            rows = rows[wanted[rows]]
            when = self._timeline.of_rows(sheet, rows, experiment)
            sheet.require_finite(when, rows, "the time of a dose or an event")
            for name in amounts:
                sheet.require_finite(columns[name][rows], rows, f"'{plan.columns[name]}'")
            parts.append({TIME: when} | {name: column[rows] for name, column in columns.items()})
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        # A blank rate or duration makes a bolus, and a blank interval a single dose.
        optional = {name for term in (plan.rate, plan.duration, plan.every, plan.count) if term for name in term.names}
        joined |= {name: np.where(np.isnan(joined[name]), 0.0, joined[name]) for name in optional & set(joined)}
        return joined | {_START: np.zeros(len(joined[TIME]))}

    def _repeated(self, rows: Rows, experiment: str, constants: Settled, last: float) -> Rows:
        plan = self.plan
        assert plan.every is not None
        every, single = np.zeros(len(rows[TIME])), np.zeros(len(rows[TIME]), bool)
        if not self._open(plan.every):
            every = self._known(plan.every, rows, constants)
            single = (every == 0) & bool(set(plan.every.names) & set(plan.columns))
            if not (single | (every > 0)).all():
                raise InputError(f"{self._where}: `every` must be a positive number.")
        if plan.count:
            counts = np.where(single, 1, self._known(plan.count, rows, constants))
        else:
            stop = np.array(last)
            if isinstance(plan.until, Times):
                stop = self._timeline.elapsed(plan.until, experiment, self._where)
            elif plan.until:
                stop = self._known(plan.until, rows, constants)
            elif last == np.inf:
                raise InputError(f"{self._where}: there is no steady state unless it stops. Give `count` or `until`.")
            spans = (stop - rows[TIME]) / np.where(single, np.inf, every)
            counts = np.maximum(np.floor(spans * (1 + _SAME_TIME)) + 1, 0)
        if not ((counts >= 0) & (counts == np.round(counts))).all():
            raise InputError(f"{self._where}: `count` must be a whole number.")
        if counts.sum() > _MOST_OCCASIONS:
            raise InputError(
                f"{self._where}: this happens {counts.sum():,.0f} times. The limit is {_MOST_OCCASIONS:,}."
            )
        series = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        repeats = np.arange(len(series)) - (np.cumsum(counts) - counts)[series]
        rows = {name: column[series] for name, column in rows.items()}
        return rows | {_REPEAT: repeats, TIME: rows[TIME] + repeats * every[series]}

    def _infusions(self, rows: Rows, constants: Settled) -> tuple[Array, Floats]:
        """Which occasions are infusions, and how long each lasts as far as that is known. A zero makes a bolus."""
        zeros = np.zeros(len(rows[TIME]))
        given = self.plan.rate or self.plan.duration
        if given is None or self._duration is None:
            return zeros > 0, zeros
        size = zeros + 1 if self._open(given) else self._known(given, rows, constants)
        lasting = zeros if self._open(self._duration) else self._known(self._duration, rows, constants)
        lasting = np.where(size > 0, lasting, 0.0)
        if not ((size >= 0) & (lasting >= 0)).all():
            raise InputError(f"{self._where}: an infusion's amount, duration and rate cannot be negative.")
        return size > 0, lasting

    def _beside(self, when: Floats, times: Floats) -> Floats:
        """A time that is a measurement's but for rounding becomes that; or just later, if that is measured before."""
        nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, when)]
        size = np.abs(times).max() or 1.0
        delay = _JUST_AFTER * size if self.plan.measured == "before" else 0.0
        return np.where(np.abs(when - nearest) <= _SAME_TIME * size, nearest + delay, when)


def _vanishes(term: Term, name: str) -> bool:
    """Whether the name is a factor of the whole term."""
    factors = {"*": term.arguments, "/": term.arguments[:1], "neg": term.arguments}.get(term.kind, ())
    return term.value == name or any(_vanishes(factor, name) for factor in factors)


def event_columns(events: Sequence[Event], plans: Sequence[Plan]) -> list[str]:
    own = {TIME, _REPEAT, *(name for plan in plans for name in (*plan.columns, *plan.listed))}
    terms = [term for event in events for term in (event.time, *event.changes.values()) if term]
    return list(dict.fromkeys(name for term in terms for name in term.names if name in own))


def tables_of(occasions: Mapping[str, Rows], columns: Sequence[str]) -> dict[str, Floats]:
    return {
        event: np.column_stack([rows.get(name, np.zeros(len(rows[TIME]))) for name in columns])
        for event, rows in occasions.items()
    }


def require_experiments(plan: Plan, experiments: Collection[str], settings: Settings) -> None:
    if lacking := [name for name in plan.experiments or () if name not in experiments]:
        raise InputError(
            f"{settings.at(*plan.keys, 'experiments')}: the data have no experiment {listing(lacking)}; they have: "
            f"{listing(filter(None, experiments))}."
        )
