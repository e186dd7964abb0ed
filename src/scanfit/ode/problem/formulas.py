"""The names of a problem file, and its formulas in them."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from scanfit.formula.parse import DEEPEST, MOST_PARTS, Term, name_term, number_term, parse, with_pi
from scanfit.io.settings import Settings
from scanfit.ode.problem.columns import Columns
from scanfit.ode.problem.definition import Quantity
from scanfit.ode.problem.domain import derivative_names
from scanfit.ode.problem.impulses import mark_impulses
from scanfit.ode.problem.tables import Tables
from scanfit.runtime.errors import InputError, listing, unknown


def row_name(column: str) -> str:
    """What formulas call a value that each row of a table gives."""
    return f"{column}(row)"


class Formulas:
    """A name that the file does not declare is a column of the data; or if it has no [parameters], a parameter.

    `impulses` holds the argument of each `dirac` that was met, and `undeclared` the names taken as parameters.
    """

    def __init__(
        self,
        settings: Settings,
        tables: Tables,
        columns: Columns,
        *,
        states: Sequence[str],
        parameters: dict[str, Quantity],
        constants: Mapping[str, float],
        definitions: Mapping[str, Any],
    ) -> None:
        self.settings = settings
        self._tables = tables
        self._columns = columns
        self.states = states
        self.parameters = parameters
        self._constants = constants
        self._defined = list(definitions)
        self._meanings: dict[str, Term] = {}
        self.impulses: dict[str, Term] = {}
        self.undeclared: list[str] = []
        self.derivatives = self._add_spellings()
        for name, text in definitions.items():
            self._meanings[name] = self.term(text, "definitions", name)

    @property
    def constants(self) -> list[str]:
        return [*self._constants, *self._columns.constants]

    @property
    def inputs(self) -> list[str]:
        return list(self._columns.inputs)

    @property
    def known(self) -> list[str]:
        return [*self.states, *self.parameters, *self.constants, *self.inputs, *self._tables.coordinates]

    def knows(self, name: str) -> bool:
        return name in self.known or name in self._meanings

    def _add_spellings(self) -> dict[str, tuple[str, int]]:
        """Make the derivatives known, and t and x, unless the user gave those names to something else.

        Returns the derivatives under one spelling each.
        """
        tables, states, known = self._tables, self.states, self.known
        short = dict(zip("tx", tables.coordinates, strict=False))
        short |= {f"{name[:-1]}_t": name for name in states if name.endswith("'") and name[-2] != "'"}
        usual: dict[tuple[str, int], str] = {}
        for name, (state, order) in derivative_names(states, tables.time, tables.space).items():
            if name not in known:
                own = state + "'" * order
                short[name] = own if own in states and not tables.space else usual.setdefault((state, order), name)
        self._meanings |= {name: name_term(meant) for name, meant in short.items() if name not in known}
        return {name: meaning for meaning, name in usual.items()}

    def term(self, text: Any, *keys: str, local: Mapping[str, Term] | None = None) -> Term:
        """`local` gives a meaning to names that have no other."""
        if isinstance(text, Term):  # of an SBML model
            return text
        if not isinstance(text, str):
            return number_term(self.settings.number(text, *keys))
        where = self.settings.at(*keys)
        text, arguments = mark_impulses(text)
        self.impulses |= {name: self.term(argument, *keys) for name, argument in arguments.items()}
        term = with_pi(parse(text, where), [*self.known, *self._meanings])
        meanings = {name: meant for name, meant in (local or {}).items() if name not in self.known} | self._meanings
        for name in term.names:
            if name not in (*self.known, *meanings, *self.derivatives, *self.impulses):
                self._explain(name, keys)
        term = term.substitute(meanings)
        if term.size > MOST_PARTS or term.depth > DEEPEST:
            raise InputError(
                f"{where}: with its definitions put in, this has {term.size:,} parts and is {term.depth} "
                f"deep. The limits are {MOST_PARTS:,} and {DEEPEST}. Simplify it."
            )
        if keys[0] not in ("equations", "definitions") and set(term.names) & set(self.impulses):
            raise InputError(f"{where}: dirac may be used only in an equation.")
        return term

    def _explain(self, name: str, keys: Sequence[str]) -> None:
        """Find a meaning for a name that has none yet, or refuse it."""
        where = self.settings.at(*keys)
        defined = [key for key, meant in self._meanings.items() if meant.kind != "name"]
        if name in self._defined:
            raise InputError(f"{where}: '{name}' is used before it is defined. Move it further up.")
        columns: list[str] = []
        hint = f" If it is to be fitted, list it under [parameters]: {name} = {{ min = 0 }}."
        try:
            columns = [each for sheet in self._tables.sheets for each in sheet.quantities] if self._tables.named else []
        except InputError as error:
            if self._tables.needed:
                raise
            hint += f" If it is a column: {error}"
        if columns and self._columns.adopt(name, keys):
            return
        if re.search(r"_x+$", name) and not self._tables.space:
            hint = " A PDE needs `space` under [data]."
        elif "parameters" not in self.settings.contents and not name.endswith("'"):
            self.parameters[name] = Quantity()
            self.undeclared.append(name)
            return
        raise InputError(f"{where}: {unknown('name', name, dict.fromkeys([*self.known, *defined, *columns]))}{hint}")

    def restrict(self, term: Term, allowed: Collection[str], rule: str, keys: Sequence[str]) -> None:
        """Refuse all names but these, the parameters and the constants."""
        if others := [name for name in term.names if name not in (*self.parameters, *self.constants, *allowed)]:
            hint = " An input varies within an experiment." if set(others) & set(self.inputs) else ""
            raise InputError(f"{self.settings.at(*keys)}: {rule} {listing(others)}.{hint}")

    def inequalities(self, text: str, *keys: str, example: str) -> list[Term]:
        """Terms that must not be positive, from a chain such as `a <= b <= 2*c`."""
        parts = re.split(r"(<=?|>=?)", text)
        if len(parts) < 3:
            raise InputError(f"{self.settings.at(*keys)}: '{text}' is not an inequality, such as '{example}'.")
        sides = [self.term(part, *keys) for part in parts[::2]]
        return [
            Term("-", (a, b) if sign[0] == "<" else (b, a), text=text)
            for a, sign, b in zip(sides, parts[1::2], sides[1:], strict=False)
        ]
