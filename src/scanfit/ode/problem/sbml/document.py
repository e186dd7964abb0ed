"""An SBML file, read with libSBML. What cannot be honoured is refused by name."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.io.source import Source, read_source
from scanfit.ode.problem.sbml.algebra import ONE, ZERO, build, product, substituted, total, truth
from scanfit.ode.problem.sbml.limits import require_states
from scanfit.ode.problem.sbml.model import SbmlModel, Trigger, placed
from scanfit.ode.problem.sbml.survey import survey
from scanfit.runtime.errors import InputError, Notes, listing

try:
    import libsbml

    from scanfit.ode.problem.sbml.mathml import MathReader
except ImportError:
    raise InputError("An SBML model needs libSBML: pip install 'scanfit[petab]'.") from None


def local_path(name: Any, folder: Path, where: str) -> Path:
    """Of a file that a problem names."""
    if not isinstance(name, str | os.PathLike) or not str(name).strip():
        raise InputError(f"{where}: expected the name of a file, not {name!r}.")
    if re.match(r"\s*[A-Za-z][A-Za-z0-9+.-]+:/", str(name)):
        raise InputError(f"{where}: '{name}' is a URL, and only local files are read. Download it, and give its path.")
    return folder / name


def read_sbml(path: Path, notes: Notes) -> SbmlModel:
    source = read_source(path)
    document = _document(source)
    return _Reader(document.getModel(), source.name, notes).model(source.sha256)


def _document(source: Source) -> Any:
    # The text has been decoded, whatever it declares.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml\b[^>]*>", "", source.text)
    survey(source.name, text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() != libsbml.RequiredPackagePresent:
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())
            raise InputError(
                f"{source.name}, line {error.getLine()}: this is not valid SBML: {error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise InputError(f"{source.name} holds no SBML model.")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError(f"{source.name} is of SBML Level 1, and cannot be converted to Level 2.")
    return document


class _Reader:
    def __init__(self, sbml: Any, name: str, notes: Notes) -> None:
        self._sbml = sbml
        self._name = name
        self._notes = notes
        self._math = MathReader(sbml.getListOfFunctionDefinitions())
        self._values: dict[str, Term | None] = {}
        self._dissolved: dict[str, str] = {}
        self._rules: dict[str, Term] = {}
        self._rates: dict[str, Term] = {}

    def model(self, sha256: str) -> SbmlModel:
        self._refuse_what_is_not_supported()
        self._read_symbols()
        fluxes = self._read_reactions()
        self._read_rules()
        if both := [symbol for symbol in fluxes if symbol in self._rules or symbol in self._rates]:
            raise InputError(f"{self._name}: both a rule and reactions change {listing(both)}.")
        self._supply_missing_values()
        return SbmlModel(
            name=self._name,
            sha256=sha256,
            values={symbol: value for symbol, value in self._values.items() if symbol not in self._rules},
            species=[species.getId() for species in self._sbml.getListOfSpecies()],
            dissolved=self._dissolved,
            rules=self._rules,
            rates=self._rates,
            fluxes=fluxes,
            events=self._events(),
        )

    def _at(self, element: Any, name: str = "") -> str:
        label = name or element.getId()
        what = f"{element.getElementName()} '{label}'" if label else element.getElementName()
        return f"{self._name}, line {element.getLine()}, {what}"

    def _term(self, element: Any, name: str = "") -> Term:
        with placed(self._at(element, name)):
            return self._math.term(element.getMath())

    def _refuse_what_is_not_supported(self) -> None:
        sbml = self._sbml
        unsupported = {
            "algebraic rules": [rule for rule in sbml.getListOfRules() if rule.isAlgebraic()],
            "fast reactions": [own for own in sbml.getListOfReactions() if own.isSetFast() and own.getFast()],
            "events with delays": [own for own in sbml.getListOfEvents() if self._is_delayed(own)],
            "constraints": list(sbml.getListOfConstraints()),
            "reactions without a kinetic law": [own for own in sbml.getListOfReactions() if not own.isSetKineticLaw()],
        }
        for what, elements in unsupported.items():
            if elements:
                raise InputError(f"{self._at(elements[0])}: {what} are not supported.")
        reacting = {own.getSpecies() for reaction in sbml.getListOfReactions() for own, _ in _participants(reaction)}
        held = {own.getId() for own in sbml.getListOfSpecies() if own.getBoundaryCondition() or own.getConstant()}
        require_states(len(reacting - held), self._name)

    def _is_delayed(self, event: Any) -> bool:
        return bool(event.isSetDelay() and event.getDelay().isSetMath() and self._term(event.getDelay()) != ZERO)

    def _declare(self, element: Any, symbol: str, value: Term | None) -> None:
        if symbol in self._values:
            raise InputError(f"{self._at(element)}: something else has the same id.")
        self._values[symbol] = value

    def _read_symbols(self) -> None:
        for own in self._sbml.getListOfCompartments():
            self._declare(own, own.getId(), number_term(own.getSize()) if own.isSetSize() else None)
        for own in self._sbml.getListOfSpecies():
            self._read_species(own)
        for own in self._sbml.getListOfParameters():
            self._declare(own, own.getId(), _value(own))

    def _read_species(self, species: Any) -> None:
        compartment = self._sbml.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"{self._at(species)}: there is no compartment '{species.getCompartment()}'.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        size = ONE if is_point else name_term(compartment.getId())
        dissolved = not (is_point or species.getHasOnlySubstanceUnits())
        if dissolved:
            self._dissolved[species.getId()] = compartment.getId()
        value = None
        if species.isSetInitialConcentration():
            value = build("*", number_term(species.getInitialConcentration()), ONE if dissolved else size)
        elif species.isSetInitialAmount():
            value = build("/", number_term(species.getInitialAmount()), size if dissolved else ONE)
        self._declare(species, species.getId(), value)

    def _read_reactions(self) -> dict[str, Term]:
        shares: dict[str, list[Term]] = {}
        for reaction in self._sbml.getListOfReactions():
            self._declare(reaction, reaction.getId(), None)
            self._rules[reaction.getId()] = self._rate(reaction)
            for reference, is_made in _participants(reaction):
                species = self._sbml.getSpecies(reference.getSpecies())
                if species is None:
                    raise InputError(f"{self._at(reaction)}: there is no species '{reference.getSpecies()}'.")
                share = build("*", self._stoichiometry(reference), name_term(reaction.getId()))
                if not (species.getBoundaryCondition() or species.getConstant()):
                    shares.setdefault(species.getId(), []).append(share if is_made else build("neg", share))
        fluxes = {}
        for symbol, own in shares.items():
            factor = self._sbml.getSpecies(symbol).getConversionFactor() or self._sbml.getConversionFactor()
            with placed(f"{self._name}, species '{symbol}'"):
                fluxes[symbol] = product(name_term(factor) if factor else ONE, total(*own))
        return fluxes

    def _rate(self, reaction: Any) -> Term:
        law, local = reaction.getKineticLaw(), {}
        for own in law.getListOfLocalParameters() if law.getLevel() >= 3 else law.getListOfParameters():
            symbol = f"{reaction.getId()}.{own.getId()}"
            self._declare(own, symbol, _value(own))
            local[own.getId()] = name_term(symbol)
        return substituted(self._term(law, reaction.getId()), local)

    def _stoichiometry(self, reference: Any) -> Term:
        """One that is not given is 1, as in Level 2."""
        if reference.isSetStoichiometryMath():
            return self._term(reference.getStoichiometryMath(), reference.getSpecies())
        value = ONE
        if reference.isSetStoichiometry():
            value = number_term(reference.getStoichiometry() / reference.getDenominator())
        if not reference.isSetId():
            return value
        self._declare(reference, reference.getId(), value)
        return name_term(reference.getId())

    def _target(self, element: Any, symbol: str, taken: Iterable[str]) -> str:
        if symbol not in self._values:
            raise InputError(f"{self._at(element, symbol)}: the model has nothing of that name.")
        if symbol in self._rules or symbol in taken:
            raise InputError(f"{self._at(element, symbol)}: something else already sets its value.")
        return symbol

    def _read_rules(self) -> None:
        """Level 3 allows a rule or an assignment without a formula, and gives it no effect."""
        for rule in _with_math(self._sbml.getListOfRules()):
            symbol = self._target(rule, rule.getVariable(), self._rates)
            (self._rates if rule.isRate() else self._rules)[symbol] = self._term(rule, symbol)
        assigned: dict[str, Term] = {}
        for assignment in _with_math(self._sbml.getListOfInitialAssignments()):
            symbol = assignment.getSymbol()
            if symbol not in self._rules:  # which holds at the start too
                assigned[self._target(assignment, symbol, assigned)] = self._term(assignment, symbol)
        self._values |= assigned

    def _supply_missing_values(self) -> None:
        """As other simulators do. A parameter's value is missed only if it turns out to be needed."""
        for elements, what, usual in (
            (self._sbml.getListOfCompartments(), "size", ONE),
            (self._sbml.getListOfSpecies(), "initial value", ZERO),
        ):
            symbols = [own.getId() for own in elements]
            if lacking := [own for own in symbols if self._values[own] is None and own not in self._rules]:
                self._notes.info(f"{self._name} gives no {what} for {listing(lacking)}: by default it is {usual.text}.")
                self._values |= dict.fromkeys(lacking, usual)

    def _events(self) -> list[Trigger]:
        ranked = []
        for number, event in enumerate(self._sbml.getListOfEvents(), 1):
            name, trigger = event.getId() or f"event {number}", event.getTrigger()
            if trigger is None or not trigger.isSetMath():
                continue  # SBML says that it never happens
            changes: dict[str, Term] = {}
            for own in _with_math(event.getListOfEventAssignments()):
                changes[self._target(own, own.getVariable(), changes)] = self._term(own, own.getVariable())
            has_priority = event.isSetPriority() and event.getPriority().isSetMath()
            priority = self._term(event.getPriority(), name) if has_priority else ZERO
            if priority.names:
                raise InputError(f"{self._at(event)}: priorities that are not plain numbers are not supported.")
            read = Trigger(
                name=name,
                test=truth(self._term(trigger, name)),
                changes=changes,
                at_start=not trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                early_values=event.getUseValuesFromTriggerTime(),
            )
            ranked.append((priority.value, read))
        return [event for _, event in sorted(ranked, key=lambda pair: -pair[0]) if event.changes]


def _participants(reaction: Any) -> list[tuple[Any, bool]]:
    """Each reference to a species, and whether the reaction makes it."""
    used = [(reference, False) for reference in reaction.getListOfReactants()]
    return used + [(reference, True) for reference in reaction.getListOfProducts()]


def _value(parameter: Any) -> Term | None:
    return number_term(parameter.getValue()) if parameter.isSetValue() else None


def _with_math(elements: Any) -> list[Any]:
    return [element for element in elements if element.isSetMath()]
