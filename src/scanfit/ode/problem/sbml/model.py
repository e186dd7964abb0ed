"""What an SBML file says, as Terms in its own symbols."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from scanfit.formula.parse import Term
from scanfit.ode.problem.sbml.algebra import FormulaError
from scanfit.runtime.errors import InputError

CLOCK = "(time)"  # no symbol can have this name


def rate_name(symbol: str) -> str:
    return f"rateOf({symbol})"


@dataclass(frozen=True, kw_only=True)
class Trigger:
    """An event, which happens when `test` turns from 0 to 1; and with `at_start`, also if it begins as 1.

    Among events of one instant, one that is `persistent` happens even if another has made its test 0 again, and one
    with `early_values` computes its changes from the values before any of them.
    """

    name: str
    test: Term
    changes: Mapping[str, Term]
    at_start: bool
    persistent: bool
    early_values: bool


@dataclass(frozen=True, kw_only=True)
class SbmlModel:
    """A species' symbol means its concentration if it is in `dissolved`, which gives its compartment; else its amount.

    `values` holds every symbol that has no rule, with its initial value or None. `rules` hold at all times, and
    include each reaction's rate. `rates` are those of rate rules, and `fluxes` the amounts that reactions make in a
    unit of time. A reaction's local parameter is called `reaction.parameter`. The `events` are in order of priority.
    """

    name: str
    sha256: str
    values: Mapping[str, Term | None]
    species: Sequence[str]
    dissolved: Mapping[str, str]
    rules: Mapping[str, Term]
    rates: Mapping[str, Term]
    fluxes: Mapping[str, Term]
    events: Sequence[Trigger]

    def behind(self, symbols: Iterable[str]) -> set[str]:
        """These, and all that their rules use."""
        found, waiting = set(), list(symbols)
        while waiting:
            if (symbol := waiting.pop()) not in found:
                found.add(symbol)
                waiting += self.rules[symbol].names if symbol in self.rules else []
        return found


@contextmanager
def placed(where: str) -> Iterator[None]:
    """Says where a formula's fault lies."""
    try:
        yield
    except FormulaError as error:
        raise InputError(f"{where}: {error}.") from None
    except RecursionError:
        raise InputError(f"{where}: the formula, or the chain of rules behind it, is nested too deeply.") from None
