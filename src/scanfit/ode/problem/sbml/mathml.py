"""From libSBML's trees to Terms. No text is parsed on the way."""

import math
from typing import Any

import libsbml

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.sbml.algebra import ONE, ZERO, FormulaError, build, call, product, substituted, total
from scanfit.ode.problem.sbml.model import CLOCK, rate_name

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: number_term(math.e),
    libsbml.AST_CONSTANT_PI: number_term(math.pi),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: number_term(6.02214179e23),  # as SBML Level 3 defines it
    libsbml.AST_NAME_TIME: name_term(CLOCK),
}
_BINARY = {libsbml.AST_MINUS: "-", libsbml.AST_DIVIDE: "/", libsbml.AST_POWER: "^", libsbml.AST_FUNCTION_POWER: "^"}


class MathReader:
    """Puts in the function definitions of one model."""

    def __init__(self, definitions: Any) -> None:
        self._definitions = {definition.getId(): definition for definition in definitions}
        self._bodies: dict[str, Term | None] = {}

    def term(self, node: Any) -> Term:
        if node is None:
            raise FormulaError("there is no formula")
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return number_term(node.getValue())
        if kind == libsbml.AST_NAME:
            return name_term(node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise FormulaError("delays are not supported")
        if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
            return (total if kind == libsbml.AST_PLUS else product)(*map(self.term, _operands(node)))
        arguments = [self.term(child) for child in _children(node)]
        if kind == libsbml.AST_MINUS and len(arguments) == 1:
            return build("neg", *arguments)
        if kind in _BINARY and len(arguments) == 2:
            return build(_BINARY[kind], *arguments)
        if kind == libsbml.AST_FUNCTION:
            return self._applied(node.getName(), arguments)
        if kind == libsbml.AST_FUNCTION_RATE_OF and [argument.kind for argument in arguments] == ["name"]:
            return name_term(rate_name(arguments[0].value))
        if kind == libsbml.AST_FUNCTION_LOG:
            return call("log", *reversed(arguments)) if len(arguments) == 2 else call("log10", *arguments)
        if kind == libsbml.AST_FUNCTION_ROOT and len(arguments) == 1:
            return call("sqrt", *arguments)
        return call(node.getName() or node.getOperatorName() or "unknown", *arguments)

    def _applied(self, name: str, arguments: list[Term]) -> Term:
        if name not in self._definitions:
            raise FormulaError(f"the function '{name}' is not defined")
        definition = self._definitions[name]
        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self.term(definition.getBody())
        if (body := self._bodies[name]) is None:
            raise FormulaError(f"the function '{name}' calls itself")
        names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise FormulaError(f"the function '{name}' takes {len(names)} argument(s), and is given {len(arguments)}")
        given = dict(zip(names, arguments, strict=True))
        if stray := [own for own in body.names if own not in given and own != CLOCK]:
            raise FormulaError(f"the function '{name}' uses '{stray[0]}', which is not one of its arguments")
        return substituted(body, given)


def _children(node: Any) -> list[Any]:
    return [node.getChild(k) for k in range(node.getNumChildren())]


def _operands(node: Any) -> list[Any]:
    """Of a sum or a product, which libSBML holds as pairs within pairs."""
    operands, waiting = [], [node]
    while waiting:
        part = waiting.pop()
        if part.getType() == node.getType():
            waiting += reversed(_children(part))
        else:
            operands.append(part)
    return operands
