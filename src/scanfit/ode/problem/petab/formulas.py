"""PEtab's formulas as Terms. The library's grammar gives the tree, and SymPy never sees it."""

from typing import Any

from scanfit.formula.parse import LONGEST, Term, name_term, number_term
from scanfit.ode.problem.petab.library import (
    CommonTokenStream,
    InputStream,
    MathErrorListener,
    PetabMathExprLexer,
    PetabMathExprParser,
)
from scanfit.ode.problem.petab.tables import Row
from scanfit.ode.problem.sbml.algebra import ONE, ZERO, FormulaError, build, call, total
from scanfit.ode.problem.sbml.model import CLOCK, placed
from scanfit.runtime.compiler.forks import fork_safe_lock

_PARSING = fork_safe_lock()  # all of ANTLR's parsers share one cache
_LOGIC = {">": "gt", "<": "lt", ">=": "geq", "<=": "leq", "==": "eq", "!=": "neq", "&&": "and", "||": "or"}
_WORDS = {"true": ONE, "false": ZERO, "time": name_term(CLOCK)}


def is_name(text: str) -> bool:
    return text.isascii() and text.isidentifier() and text not in _WORDS


def formula(row: Row, column: str, text: str | None = None) -> Term:
    """Of a cell, or of `text` that is part of it."""
    text = row.needed(column) if text is None else text
    if (value := row.as_number(text)) is not None:
        return number_term(value)
    if is_name(text):
        return name_term(text)
    with placed(f"{row.where}, {column}"):
        return _term(_tree(text).getChild(0))


def _tree(text: str) -> Any:
    if len(text) > LONGEST:
        raise FormulaError(f"the formula has {len(text):,} characters, and the limit is {LONGEST:,}")
    with _PARSING:
        lexer = PetabMathExprLexer(InputStream(text.replace("**", "^")))  # version 1 allowed Python's power
        parser = PetabMathExprParser(CommonTokenStream(lexer))
        for stage in (lexer, parser):
            stage.removeErrorListeners()
            stage.addErrorListener(MathErrorListener())
        try:
            return parser.petabExpression()
        except ValueError as error:
            raise FormulaError(f"cannot read the formula '{text[:80]}'. {str(error)[:120]}") from None


def _term(node: Any) -> Term:
    grammar = PetabMathExprParser
    if isinstance(node, grammar.Number_Context):
        return number_term(float(node.getText()))
    if isinstance(node, grammar.VarExpr_Context | grammar.BooleanLiteral_Context):
        return _WORDS.get(node.getText(), name_term(node.getText()))
    if isinstance(node, grammar.ParenExprContext):
        return _term(node.getChild(1))
    if isinstance(node, grammar.FunctionCall_Context):
        name, _, arguments, _ = node.getChild(0).children
        return call(name.getText(), *map(_term, arguments.children[::2]))
    if isinstance(node, grammar.AddExprContext):
        return total(*_summands(node))
    if isinstance(node, grammar.BooleanNotExprContext):
        return call("not", _term(node.getChild(1)))
    if isinstance(node, grammar.UnaryExprContext):
        operand = _term(node.getChild(1))
        return build("neg", operand) if node.getChild(0).getText() == "-" else operand
    left, sign, right = node.children
    if sign.getText() in _LOGIC:
        return call(_LOGIC[sign.getText()], _term(left), _term(right))
    return build(sign.getText(), _term(left), _term(right))


def _summands(node: Any) -> list[Term]:
    """The grammar nests a sum as deeply as it is long."""
    later = []
    while isinstance(node, PetabMathExprParser.AddExprContext):
        node, sign, last = node.children
        later.append(build("neg", _term(last)) if sign.getText() == "-" else _term(last))
    return [_term(node), *reversed(later)]
