"""The observable table, and the values that each measurement gives to an observable's placeholders."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scanfit.formula.parse import Term
from scanfit.ode.problem.definition import Observable
from scanfit.ode.problem.noise import LAPLACE, NORMAL, Noise
from scanfit.ode.problem.petab.formulas import formula
from scanfit.ode.problem.petab.tables import Row
from scanfit.ode.problem.sbml.system import Scope
from scanfit.runtime.errors import InputError, counted

_KINDS = ("observable", "noise")
_SCALES = {"lin": "linear", "log": "log", "log10": "log10"}
_SECOND_VERSION = {
    f"{prefix}{distribution}": (distribution, scale)
    for prefix, scale in (("", "linear"), ("log-", "log"), ("log10-", "log10"))
    for distribution in (NORMAL, LAPLACE)
}


@dataclass(frozen=True, kw_only=True)
class Output:
    """An observable in the tables' own symbols. `placeholders` are in order, by kind: "observable" or "noise"."""

    row: Row
    term: Term
    noise: Noise
    placeholders: Mapping[str, Sequence[str]]

    @property
    def names(self) -> list[str]:
        return [*self.term.names, *self.noise.sigma.names]

    def overrides(self, measurement: Row) -> dict[str, Term]:
        """What a measurement puts in each placeholder."""
        found: dict[str, Term] = {}
        for kind, names in self.placeholders.items():
            column = f"{kind}Parameters"
            if len(items := measurement.items(column)) != len(names):
                raise InputError(
                    f"{measurement.where}: {column} has {counted(len(items), 'value')}, but its observable has "
                    f"{counted(len(names), f'{kind} placeholder')}."
                )
            found |= {name: formula(measurement, column, item) for name, item in zip(names, items, strict=True)}
        return found

    def column_of(self, placeholder: str) -> str:
        """All observables share the problem's placeholders, by their kind and number."""
        kind = next(kind for kind, names in self.placeholders.items() if placeholder in names)
        return f"{kind}Parameter{self.placeholders[kind].index(placeholder) + 1}(row)"

    def observable(self, running: Scope, placeholders: Mapping[str, Term]) -> Observable:
        """The noise may use the observable's own name for its value."""
        term = running.within(placeholders).resolved(self.term, f"{self.row.where}, observableFormula")
        own = running.within({self.row.needed("observableId"): term, **placeholders})
        sigma = own.resolved(self.noise.sigma, f"{self.row.where}, noiseFormula")
        return Observable(term, Noise(distribution=self.noise.distribution, sigma=sigma, scale=self.noise.scale))


def read_output(row: Row, version: int) -> Output:
    term, sigma = (formula(row, f"{kind}Formula") for kind in _KINDS)
    if version == 1:
        distribution = row.choice("noiseDistribution", (NORMAL, LAPLACE), NORMAL)
        scale = _SCALES[row.choice("observableTransformation", _SCALES, "lin")]
        placeholders = {kind: _numbered(row, kind, [*term.names, *sigma.names]) for kind in _KINDS}
    else:
        if row.text("observableTransformation") not in ("", "lin"):
            raise InputError(f"{row.where}: version 2 has no observableTransformation. Use noiseDistribution.")
        distribution, scale = _SECOND_VERSION[row.choice("noiseDistribution", _SECOND_VERSION, NORMAL)]
        placeholders = {kind: row.items(f"{kind}Placeholders") for kind in _KINDS}
    noise = Noise(distribution=distribution, sigma=sigma, scale=scale)
    return Output(row=row, term=term, noise=noise, placeholders=placeholders)


def _numbered(row: Row, kind: str, names: Sequence[str]) -> list[str]:
    """In version 1, a placeholder is known by its name."""
    own = row.needed("observableId")
    used = {name for name in names if re.fullmatch(rf"{kind}Parameter\d+_{re.escape(own)}", name)}
    expected = [f"{kind}Parameter{k + 1}_{own}" for k in range(len(used))]
    if used != set(expected):
        raise InputError(f"{row.where}: the placeholders {kind}Parameter1_{own} and so on must be numbered in turn.")
    return expected
