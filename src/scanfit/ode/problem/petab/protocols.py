"""What the condition and experiment tables say is done in each experiment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from scanfit.formula.parse import Term
from scanfit.ode.problem.petab.files import PetabFiles
from scanfit.ode.problem.petab.formulas import formula
from scanfit.ode.problem.petab.tables import Row, by_id
from scanfit.runtime.errors import InputError, unknown


class Change(NamedTuple):
    value: Term
    where: str


class Period(NamedTuple):
    """The changes that are made at one time, by their targets."""

    time: float
    changes: Mapping[str, Change]


@dataclass(frozen=True)
class Protocol:
    """Where `before` is not None, the model first settles under those changes. There is at least one period."""

    before: Mapping[str, Change] | None
    periods: list[Period]

    @property
    def start(self) -> float:
        return self.periods[0].time

    @property
    def initial(self) -> Mapping[str, Change]:
        """The changes that take the place of the model's initial values."""
        return self.periods[0].changes if self.before is None else self.before

    @property
    def later(self) -> list[Period]:
        return self.periods[1:] if self.before is None else self.periods


def read_protocols(files: PetabFiles) -> tuple[dict[str, Protocol], list[str]]:
    """Those of the experiments that were measured, and the experiment of each measurement."""
    return _first_version(files) if files.version == 1 else _second_version(files)


def _condition(conditions: Mapping[str, dict[str, Change]], row: Row, column: str) -> dict[str, Change]:
    if row.needed(column) not in conditions:
        raise InputError(f"{row.where}: {unknown('condition', row.needed(column), conditions)}")
    return conditions[row.needed(column)]


def _first_version(files: PetabFiles) -> tuple[dict[str, Protocol], list[str]]:
    """An experiment is a condition, or a pair of them that is called `before:after`."""
    conditions = {
        name: {
            target: Change(formula(row, target), f"{row.where}, {target}")
            for target in row.cells
            if target not in ("conditionId", "conditionName") and row.text(target)
        }
        for name, row in by_id(files.conditions, "conditionId").items()
    }
    protocols, names = {}, []
    for row in files.measurements:
        first = row.text("preequilibrationConditionId")
        names.append(":".join(filter(None, [first, row.needed("simulationConditionId")])))
        protocols[names[-1]] = Protocol(
            before=_condition(conditions, row, "preequilibrationConditionId") if first else None,
            periods=[Period(0.0, _condition(conditions, row, "simulationConditionId"))],
        )
    return protocols, names


def _second_version(files: PetabFiles) -> tuple[dict[str, Protocol], list[str]]:
    """Measurements that name no experiment are of the model as it stands."""
    conditions: dict[str, dict[str, Change]] = {}
    for row in files.conditions:
        target = files.aliases.get(row.needed("targetId"), row.needed("targetId"))
        change = Change(formula(row, "targetValue"), row.where)
        _add(conditions.setdefault(row.needed("conditionId"), {}), {target: change})
    experiments: dict[str, dict[float, dict[str, Change]]] = {"": {}}
    for row in files.experiments:
        if (time := row.number("time")) == math.inf:
            raise InputError(f"{row.where}: a period cannot begin at an infinite time.")
        changes = experiments.setdefault(row.needed("experimentId"), {}).setdefault(time, {})
        _add(changes, _condition(conditions, row, "conditionId") if row.text("conditionId") else {})
    protocols, names = {}, []
    for row in files.measurements:
        names.append(name := row.text("experimentId"))
        if name not in experiments:
            raise InputError(f"{row.where}: {unknown('experiment', name, filter(None, experiments))}")
        periods = [Period(time, experiments[name][time]) for time in sorted(experiments[name]) if time > -math.inf]
        protocols[name] = Protocol(before=experiments[name].get(-math.inf), periods=periods or [Period(0.0, {})])
    return protocols, names


def _add(changes: dict[str, Change], more: Mapping[str, Change]) -> None:
    for target, change in more.items():
        if target in changes:
            raise InputError(f"{change.where}: '{target}' is changed at the same time by {changes[target].where}.")
        changes[target] = change
