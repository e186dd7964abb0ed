"""One formula for all experiments, with constants in the places where they differ."""

from collections.abc import Mapping
from typing import NamedTuple

from scanfit.formula.parse import Term, name_term, number_term


class Phase(NamedTuple):
    """An experiment itself, or the settling before it."""

    experiment: str
    settling: bool = False


class Slots:
    """`values[name][phase]` is a number, or an estimated parameter's name. A phase with none makes no use of it."""

    def __init__(self) -> None:
        self.values: dict[str, dict[Phase, float | str]] = {}

    def of(self, phase: Phase) -> dict[str, float | str]:
        return {name: own[phase] for name, own in self.values.items() if phase in own}

    def merged(self, symbol: str, terms: Mapping[Phase, Term]) -> Term:
        """The terms are a symbol's values, in numbers and estimated parameters."""
        first = next(iter(terms.values()))
        if all(term == first for term in terms.values()):
            return first
        alike = {phase: term for phase, term in terms.items() if _form(term) == _form(first)}
        if others := {phase: term for phase, term in terms.items() if phase not in alike}:
            flag = self.merged(symbol, {phase: number_term(phase in alike) for phase in terms})
            return Term("where", (flag, self.merged(symbol, alike), self.merged(symbol, others)), text=symbol)
        if first.arguments:
            columns = [{phase: term.arguments[k] for phase, term in terms.items()} for k in range(len(first.arguments))]
            return Term(first.kind, tuple(self.merged(symbol, column) for column in columns), text=symbol)
        name = f"{symbol}({len(self.values)})" if symbol in self.values else symbol
        self.values[name] = {phase: term.value for phase, term in terms.items()}
        return name_term(name)


def _form(term: Term) -> str:
    return term.kind if term.arguments else "value"
