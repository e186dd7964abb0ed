"""Which of a model's symbols are states, and what every symbol means at the start and afterwards."""

from collections.abc import Callable, Collection, Iterable, Mapping

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.sbml.algebra import OF_NUMBERS_ONLY, ZERO, FormulaError, build, replaced, substituted
from scanfit.ode.problem.sbml.limits import require_parts, require_states
from scanfit.ode.problem.sbml.model import CLOCK, SbmlModel, placed, rate_name
from scanfit.runtime.errors import InputError, unknown


class Scope:
    """Puts each symbol's meaning into formulas.

    A symbol is `final`, and its Term is in the problem's names; or it has a `definition` in other symbols; or else
    `otherwise` gives its Term. Only what is needed is worked out.
    """

    def __init__(
        self, final: Mapping[str, Term], definitions: Mapping[str, Term], otherwise: Callable[[str], Term]
    ) -> None:
        self._found: dict[str, Term] = dict(final)
        self._definitions = definitions
        self._otherwise = otherwise
        self._open: list[str] = []

    def meaning(self, symbol: str) -> Term:
        if symbol not in self._found:
            if symbol in self._open:
                circle = [*self._open[self._open.index(symbol) :], symbol]
                raise FormulaError(f"these are defined in a circle: {' -> '.join(circle)}")
            self._open.append(symbol)
            defined = symbol in self._definitions
            self._found[symbol] = self.put_in(self._definitions[symbol]) if defined else self._otherwise(symbol)
            self._open.pop()
        return self._found[symbol]

    def within(self, final: Mapping[str, Term]) -> "Scope":
        """For a formula that has names of its own. No definition sees them."""
        return Scope(final, {}, self.meaning)

    def put_in(self, term: Term) -> Term:
        return replaced(term, self.meaning)

    def resolved(self, term: Term, where: str) -> Term:
        """As `put_in`, and ready to be compiled."""
        with placed(where):
            term = self.put_in(term)
            if kinds := {part.kind for part in term.walk()} & set(OF_NUMBERS_ONLY):
                function = min(kinds).replace("quotient", "quotient or rem")
                raise FormulaError(f"{function} is supported only of fixed numbers")
        return term


class System:
    """`states` gives the state's name for each symbol that changes and has no rule. The other such are *constants*.

    Where a compartment's size changes, the state of a species in it is the amount, which the change leaves alone.
    `stepped` symbols are changed from outside the model. No state takes one of the `taken` names.
    """

    def __init__(self, model: SbmlModel, *, stepped: Iterable[str] = (), taken: Collection[str] = ()) -> None:
        self.model = model
        assigned = (symbol for event in model.events for symbol in event.changes)
        changing = {*model.fluxes, *model.rates, *assigned, *stepped}
        while True:
            moved = {own for own in set(model.dissolved.values()) if model.behind([own]) & {CLOCK, *changing}}
            self._diluted = [own for own in model.values if model.dissolved.get(own) in moved]
            if changing.issuperset(self._diluted):
                break
            changing.update(self._diluted)
        self._amounts = [symbol for symbol in self._diluted if symbol not in model.rates]
        self.states = {symbol: self._state_name(symbol, taken) for symbol in model.values if symbol in changing}
        self.constants = [symbol for symbol in model.values if symbol not in changing]
        require_states(len(self.states), model.name)
        self._slopes = {symbol: self._slope(symbol) for symbol in self.states}
        self._rates_of = {rate_name(symbol): ZERO for symbol in self.constants}
        self._rates_of |= {rate_name(own): self._slopes[own] for own in self.states if own not in self._amounts}

    def _state_name(self, symbol: str, taken: Collection[str]) -> str:
        if symbol in self._amounts:
            return f"amount({symbol})"
        return f"{symbol}(t)" if symbol in taken else symbol

    def _size(self, species: str) -> Term:
        return name_term(self.model.dissolved[species])

    def _slope(self, symbol: str) -> Term:
        if symbol in self.model.rates:
            return self.model.rates[symbol]
        flux = self.model.fluxes.get(symbol, ZERO)
        is_concentration = symbol in self.model.dissolved and symbol not in self._amounts
        return build("/", flux, self._size(symbol)) if is_concentration else flux

    def _missing(self, symbol: str) -> Term:
        if symbol in self.model.values:
            raise FormulaError(f"'{symbol}' has no value")
        if symbol.startswith(rate_name("")[:-1]):
            raise FormulaError(f"{symbol} is not supported, as a rule or a changing compartment sets that value")
        known = [*self.model.values, *self.model.rules]
        raise FormulaError(str(unknown("name", symbol, known)).removesuffix("."))

    def at_start(self, time: float, final: Mapping[str, Term], changes: Mapping[str, Term]) -> Scope:
        """`changes` take the place of initial values, so other initial values follow them."""
        values = {symbol: value for symbol, value in self.model.values.items() if value is not None}
        definitions = {**values, **self.model.rules, **self._rates_of, **changes}
        return Scope({CLOCK: number_term(time), **final}, definitions, self._missing)

    def running(self, time: str, constant: Callable[[str], Term]) -> Scope:
        """`constant` gives the Term of a constant."""
        final = {CLOCK: name_term(time)}
        definitions = {**self.model.rules, **self._rates_of}
        for symbol, state in self.states.items():
            if symbol in self._amounts:
                final[state] = name_term(state)
                definitions[symbol] = build("/", name_term(state), self._size(symbol))
            else:
                final[symbol] = name_term(state)
        return Scope(final, definitions, lambda own: constant(own) if own in self.model.values else self._missing(own))

    def initial_states(self, start: Scope) -> dict[str, Term]:
        initial = {}
        for symbol, state in self.states.items():
            where = f"{self.model.name}, the initial value of '{symbol}'"
            value = build("*", name_term(symbol), self._size(symbol)) if symbol in self._amounts else name_term(symbol)
            initial[state] = start.resolved(value, where)
            if initial[state].kind == "number" and not abs(initial[state].value) < float("inf"):
                raise InputError(f"{where}: it is {initial[state].text}, and must be finite.")
        return initial

    def equations(self, running: Scope) -> dict[str, Term]:
        equations = {
            state: running.resolved(self._slopes[symbol], f"{self.model.name}, the rate of change of '{symbol}'")
            for symbol, state in self.states.items()
        }
        require_parts(sum(term.size for term in equations.values()), self.model.name)
        return equations

    def jump(self, changes: Mapping[str, Term], running: Scope, where: str, *, dilutes: bool) -> dict[str, Term]:
        """The new states, when some symbols take new values at once.

        A change of a compartment `dilutes` what is in it, if an event makes it. One of PEtab's keeps concentrations.
        """
        jump = {}
        for symbol, value in changes.items():
            value = build("*", value, self._size(symbol)) if symbol in self._amounts else value
            jump[self.states[symbol]] = running.resolved(value, where)
        direct = dict(jump)
        for symbol in self._diluted:
            state, old = self.states[symbol], running.resolved(self._size(symbol), where)
            with placed(where):
                new = substituted(old, direct)
                keeps_amount = dilutes or self.model.dissolved[symbol] not in changes
                if new != old and keeps_amount != (symbol in self._amounts):
                    factor = build("/", old, new) if keeps_amount else build("/", new, old)
                    jump[state] = build("*", direct.get(state, name_term(state)), factor)
        return jump
